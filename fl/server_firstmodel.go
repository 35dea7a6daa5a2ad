package fl

import (
	"bytes"
	"context"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/tensor"
)

// LoadModel reads a first model from a file, a folder or an index of shards, as [tensor.Load] does. One that is
// too large for a run is refused unread.
func LoadModel(path string) (Parameters, error) {
	model, err := tensor.LoadAtMost(path, maxModelBytes)
	if err != nil {
		return nil, err
	}
	if err := checkModel(model); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return model, nil
}

// A first model may hold values that are not finite, as in an attention mask, provided that no
// trainer changes them. So they are not refused, but named: a NaN at the start, and either kind if
// the run fails. No round makes such a value, so r.model has those of the first model.

func (r *run) warnOfNaN(model Parameters) {
	if name, value := notFinite(model); math.IsNaN(value) {
		r.log.Warn("the first model holds NaN: rounds will fail if training uses it", "tensor", name)
	}
}

// blameFirstModel adds to the error of a run whose rounds have all failed.
func (r *run) blameFirstModel(err error) error {
	name, value := notFinite(r.model.Model)
	if totals := r.monitor.snapshot().Totals; name == "" || totals.Failed < totals.Rounds {
		return err
	}
	return fmt.Errorf("the first model holds %v in tensor %q, and no round has succeeded with it: %w", value, name, err)
}

// notFinite returns the first tensor with a NaN, or else the first with an infinity, or else "".
func notFinite(model Parameters) (name string, value float64) {
	var values [512]float64
	for _, t := range model {
		for at := 0; t.DType.IsFloat() && at < t.Len(); at += len(values) {
			for _, v := range values[:t.ReadFloats(values[:], at)] {
				if math.IsNaN(v) {
					return t.Name, v
				} else if name == "" && !finite(v) {
					name, value = t.Name, v
				}
			}
		}
	}
	return name, value
}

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
		MaxBody: maxHeldBody,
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
