package fl

import (
	"context"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/plainmean"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

func (a Plain) updateStrategy() UpdateStrategy { return a.Strategy }

func (a Plain) sum(ctx context.Context, r *run, t *tally) (Parameters, error) {
	model := t.model.Model // the tensors that an upload holds
	if t.evaluates() {
		model = nil
	}
	combine := a.Strategy != nil && !t.evaluates()
	mean := plainmean.New(model)
	if combine {
		mean = plainmean.New(nil)
	}

	var mu sync.Mutex
	kept := map[string]Update{}
	partial := make([]bool, len(model))
	err := r.collect(ctx, t, plainUploadLimit(model), func(p *hub.Peer, header wire.Upload, body []byte) error {
		if combine {
			body = slices.Clone(body)
		}
		update, err := readPlainUpload(header, body, model)
		if err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		mean.Add(update.Parameters, float64(update.NumExamples), update.Metrics)
		mean.Omit(header.Omitted[:min(len(header.Omitted), maxOmitted)])
		for i, each := range update.Parameters {
			partial[i] = partial[i] || each.Absent()
		}
		t.report.NumExamples += int64(update.NumExamples)
		if combine {
			kept[p.Name] = update
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	var found quantize.Mean
	found.Metrics, found.PartialMetrics, found.OmittedMetrics = mean.Metrics()
	for i, each := range model {
		if partial[i] {
			found.PartialTensors = append(found.PartialTensors, each.Name)
		}
	}
	r.noteGaps(t, found)
	if combine {
		next, frozen, err := a.combine(kept, model)
		r.warnOf(t, "the strategy leaves these tensors as they were, since no majority shares them", frozen, maxNamed)
		return next, err
	}
	return mean.Tensors(t.task.Round)
}

// plainUploadLimit allows for the longest way to write each tensor's name and shape.
func plainUploadLimit(model Parameters) int64 {
	limit := modelBytes(model) + 1024
	for _, t := range model {
		limit += int64(256 + 6*len(t.Name) + 16*len(t.Shape))
	}
	return limit
}

func readPlainUpload(header wire.Upload, body []byte, model Parameters) (Update, error) {
	tensors, _, err := tensor.Decode(body)
	if err != nil {
		return Update{}, err
	}
	update := Update{Parameters: tensors, NumExamples: header.NumExamples, Metrics: header.Metrics}
	if err := update.quantized(0).Check(model); err != nil {
		return Update{}, err
	}
	update.Parameters, err = tensor.MatchSome(tensors, model)
	return update, err
}
