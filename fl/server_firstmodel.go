package fl

import (
	"bytes"
	"context"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/tensor"
)

// askForModel asks one client after another for a first model, for at most the join timeout.
func (r *run) askForModel(ctx context.Context) error {
	config, err := r.config.Config.encode()
	if err != nil {
		return err
	}
	asking, cancel := context.WithTimeout(ctx, max(r.config.JoinTimeout, r.config.RoundTimeout))
	defer cancel()

	var model Parameters
	call := hub.Call{
		Kind: wire.KindInit,
		Message: func(p *hub.Peer) (any, [][]byte) {
			return wire.Task{TimeoutMillis: r.config.RoundTimeout.Milliseconds(), Seed: r.taskSeed(0, p), Config: config, Aggregation: r.state.Aggregation}, nil
		},
		Timeout: r.config.RoundTimeout,
		Reply:   wire.KindUpload,
		MaxBody: wire.ServerLimits.Body,
		Buffers: 1,
		Accept: func(_ *hub.Peer, _ *wire.Message, body []byte) error {
			tensors, _, err := tensor.Decode(bytes.Clone(body))
			if err == nil {
				err = checkModel(tensors)
			}
			if err == nil {
				model = tensors
			}
			return err
		},
	}

	var refusals []Dropout
	for _, client := range r.hub.Peers(wire.RoleClient) {
		exchange := r.hub.Ask(asking, []*hub.Peer{client}, call)
		exchange.Wait(1, call.Timeout)
		outcome := exchange.Close()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if outcome.Accepted == 1 {
			r.log.Info("took the first model from a client", "name", client.Name)
			return r.begin(model)
		}
		refusals = append(refusals, Dropout{Name: client.Name, Reason: outcome.Failures[0].Reason})
		r.log.Warn("client gave no first model", "name", client.Name, "reason", outcome.Failures[0].Reason)
	}
	return fmt.Errorf("no client gave a first model%s: give the server one, with --init", firstReason(refusals))
}
