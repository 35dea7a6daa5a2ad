package fl

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/stage"
)

// spareGrace is the least time that spare answers get once the threshold is met. They check the
// others, but a silent decryptor must not stall the round.
const spareGrace = time.Second

// slowGrace takes its place for members that the sum has not waited for as clients.
const slowGrace = 50 * time.Millisecond

// unmask asks the committee, once and for one set of survivors, and returns their mean.
func (r *run) unmask(ctx context.Context, at *attempt) (stage.Result, error) {
	call, err := r.unmaskCall(at)
	if err != nil {
		return stage.Result{}, err
	}
	members, start := at.committee.members, time.Now()
	exchange := r.hub.Ask(ctx, members, call)
	exchange.Wait(at.committee.threshold, call.Timeout)
	prompt := slices.DeleteFunc(slices.Clone(members), at.isSlow)
	open := exchange.Wait(len(prompt), max(spareGrace, time.Since(start)))
	if open && len(prompt) < len(members) {
		open = exchange.Wait(len(members), slowGrace)
	}
	result, err := at.server.Finish()
	if err != nil && open { // an answer is wrong, and those still to come may correct it
		exchange.Wait(len(members), call.Timeout)
		reclaim(modelBytes(at.model.Model))
		result, err = at.server.Finish()
	}
	outcome := exchange.Close()

	report := at.report.Committee
	report.Answers, report.Bytes = outcome.Accepted, outcome.Sent+outcome.Received
	r.strikes.Record(split(members, outcome.Failures))
	if outcome.Accepted >= report.Threshold { // a slow member may lose its seat, but has not failed
		outcome.Failures = slices.DeleteFunc(outcome.Failures, func(f hub.Failure) bool { return at.isSlow(f.Peer) })
	}
	report.Dropouts = r.noteDropouts(at.tally, "decryptor gave no answer", outcome.Failures)
	for _, member := range members {
		if slices.Contains(result.Wrong, member.Decryptor.Key) {
			report.Corrected = append(report.Corrected, member.Name)
			r.log.Warn("a decryptor's share was wrong, through its answer or a client's upload, and the others corrected it", "round", at.task.Round, "name", member.Name)
		}
	}
	if outcome.Accepted < report.Threshold {
		err = fmt.Errorf("only %d of %d decryptors answered, and the threshold is %d%s", outcome.Accepted, report.Size, report.Threshold, firstReason(report.Dropouts))
	}
	return result, err
}

// split returns the names of the members that answered, and of those that failed to.
func split(members []*hub.Peer, failures []hub.Failure) (answered, failed []string) {
	for _, member := range members {
		if slices.ContainsFunc(failures, func(f hub.Failure) bool { return f.Peer == member }) {
			failed = append(failed, nameOf(member))
		} else {
			answered = append(answered, nameOf(member))
		}
	}
	return answered, failed
}

func (r *run) unmaskCall(at *attempt) (hub.Call, error) {
	request, err := at.server.Request()
	if err != nil {
		return hub.Call{}, err
	}
	var credentials []byte
	for _, survivor := range at.server.Survivors() {
		credential := at.credentials[survivor]
		credentials = append(credentials, credential[:]...)
	}
	header := wire.Unmask{Round: at.task.Round, TimeoutMillis: at.task.TimeoutMillis, Evaluate: at.evaluates()}
	return hub.Call{
		Kind: wire.KindUnmask,
		Message: func(p *hub.Peer) (any, [][]byte) {
			if !p.WantsCredentials {
				return header, [][]byte{request}
			}
			header := header
			header.Credentials = len(credentials) / wire.CredentialSize
			return header, [][]byte{request, credentials}
		},
		Timeout: r.config.RoundTimeout,
		Needed:  at.committee.threshold,
		Excused: at.isSlow,
		Reply:   wire.KindAnswer,
		MaxBody: int64(at.server.AnswerSize()),
		Buffers: len(at.committee.members),
		Accept: func(p *hub.Peer, _ *wire.Message, answer []byte) error {
			return at.server.AddAnswer(p.Decryptor.Key, answer)
		},
	}, nil
}
