package fl

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/plainmean"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/tensor"
)

func (a Plain) updateStrategy() UpdateStrategy { return a.Strategy }

func (a Plain) sum(ctx context.Context, r *run, t *tally) (Parameters, error) {
	model := t.model // the tensors that an upload holds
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
		t.report.NumExamples += int64(update.NumExamples)
		if combine {
			kept[p.Name] = update
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	metrics, omitted := mean.Metrics()
	r.noteMetrics(t, metrics, omitted)
	if combine {
		return a.combine(kept, model)
	}
	return mean.Tensors()
}

func (a Plain) combine(byName map[string]Update, model Parameters) (Parameters, error) {
	var updates []Update
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		updates = append(updates, byName[name])
	}
	combined, err := a.Strategy.Combine(updates)
	if err == nil {
		combined, err = tensor.Match(combined, model)
	}
	for i := 0; err == nil && i < len(model); i++ {
		err = checkStep(combined[i], model[i])
	}
	if err != nil {
		return nil, fmt.Errorf("strategy %q: %w", a.Strategy.Name(), err)
	}
	return combined, nil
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
	if err == nil {
		tensors, err = tensor.Match(tensors, model)
	}
	if err != nil {
		return Update{}, err
	}
	update := Update{Parameters: tensors, NumExamples: header.NumExamples, Metrics: header.Metrics}
	return update, update.quantized(0).Check(model)
}
