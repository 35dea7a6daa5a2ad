package fl

import (
	"context"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

const (
	sittingOut = "it sits this round out"
	// maxRequest is ample for the largest cohort with its credentials.
	maxRequest = 16 << 20
)

var errSittingOut = declined(sittingOut)

// unmask answers one request of the server's.
func (s *session) unmask(ctx context.Context, m *wire.Message) error {
	if m.Body > maxRequest {
		return fmt.Errorf("the server's request has %d bytes, and the limit is %d", m.Body, maxRequest)
	}
	var header wire.Unmask
	body, err := s.read(ctx, m, &header)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout(header.TimeoutMillis))
	defer cancel()

	answer, err := s.answer(header, body)
	if err == nil {
		_, _ = s.conn.Send(ctx, wire.KindAnswer, m.ID, nil, answer) // serve notices a broken connection
	} else {
		s.logDecline(m.Kind, header.Round, err)
		s.decline(ctx, m.ID, err)
	}
	if s.decryptor.Spent() {
		return errors.New("the decryptor's record of answers is full, so it takes a new key")
	}
	return nil
}

func (n *node) answer(header wire.Unmask, body []byte) ([]byte, error) {
	if !header.Evaluate && n.sitsOut(header.Round) {
		return nil, errSittingOut
	}
	if n.party != nil {
		return n.party.Answer(n.decryptor, body)
	}
	if header.Credentials < 0 || header.Credentials > len(body)/wire.CredentialSize {
		return nil, fmt.Errorf("the request is too short for %d credentials", header.Credentials)
	}
	split := len(body) - header.Credentials*wire.CredentialSize
	if stage.IsGroupRequest(body) {
		return n.answerGroups(body[:split], body[split:])
	}
	request, err := secagg.ParseRequest(body[:split])
	if err != nil {
		return nil, err
	}
	if err := n.config.checkSurvivors(request, body[split:]); err != nil {
		return nil, err
	}
	return n.decryptor.Answer(request)
}

// answerGroups takes the survivors' credentials one group after another.
func (n *node) answerGroups(request, credentials []byte) ([]byte, error) {
	return stage.Pins{}.AnswerGroups(n.decryptor, request, func(_ int, q *secagg.Request) error {
		own := credentials[:min(len(credentials), len(q.Survivors())*wire.CredentialSize)]
		credentials = credentials[len(own):]
		return n.config.checkSurvivors(q, own) // which holds the pins too
	})
}

func (n *node) sitsOut(round int) bool { return n.config.SitOut != nil && n.config.SitOut(round) }

func (n *node) logDecline(kind wire.Kind, round int, err error) {
	log := n.log.Warn
	if errors.Is(err, errSittingOut) || errors.Is(err, errNothingToEvaluate) {
		log = n.log.Debug
	}
	log("task declined", "task", kind.String(), "round", round, "reason", err)
}
