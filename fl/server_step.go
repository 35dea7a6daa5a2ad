package fl

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/tensor"
)

// strategyName names all that decides the next model.
func (c ServerConfig) strategyName() string {
	var names []string
	if plain, ok := c.Aggregation.(interface{ updateStrategy() UpdateStrategy }); ok && plain.updateStrategy() != nil {
		names = append(names, plain.updateStrategy().Name())
	}
	if c.Strategy != nil {
		names = append(names, c.Strategy.Name())
	}
	if len(names) == 0 {
		return "fedavg"
	}
	return strings.Join(names, "+")
}

func (c ServerConfig) newStepper() *stepper {
	return &stepper{strategy: c.Strategy, buffers: c.Buffers, private: c.plan != nil, compact: c.compact(), carried: map[int]tensor.Tensor{}}
}

// step takes the model from a tally's mean to the next one.
func (r *run) step(t *tally, mean Parameters) (*edition.Edition, error) {
	next, steps, err := r.stepper.next(t.task.Round, r.model.Model, mean, t.skipped)
	if err != nil {
		return nil, fatal{fmt.Errorf("strategy %q: %w", r.state.Strategy, err)}
	}
	return r.model.Next(t.task.Round, next, steps), nil
}

// checkBuffers refuses a pattern that names nothing, since it is surely a mistake.
func (c ServerConfig) checkBuffers(model Parameters) error {
	for _, pattern := range c.Buffers {
		matches := matcher([]string{pattern})
		if !slices.ContainsFunc(model, func(t tensor.Tensor) bool { return matches(t.Name) }) {
			return fmt.Errorf("buffer pattern %q matches no tensor of the model, whose first is named %q", pattern, model[0].Name)
		}
	}
	return nil
}
