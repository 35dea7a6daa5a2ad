package fl

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/optimizer"
	"github.com/nfsa-fl/nfsa/stage"
)

// recipeOf returns the strategy to which a verified study's committee holds the server.
func recipeOf(plan charter.Plan) (*optimizer.Recipe, error) {
	var settings []optimizer.Setting
	for _, name := range slices.Sorted(maps.Keys(plan.Options)) {
		settings = append(settings, optimizer.Setting{Name: name, Value: plan.Options[name]})
	}
	recipe, err := optimizer.NewRecipe(plan.Strategy, settings...)
	if err != nil {
		return nil, fmt.Errorf("the committee of a verified study must repeat each step, and cannot: %w", err)
	}
	return recipe, nil
}

// charteredStep is a verified study's step, which the server and each member take alike. It leaves
// from as it is, and may change the mean's tensors.
func charteredStep(c *charter.Charter, round int, from charter.State, mean stage.Result) (next charter.State, steps [][]byte, err error) {
	terms := c.TermsWithoutRoster()
	recipe, err := recipeOf(terms.Plan)
	if err != nil {
		return next, nil, err
	}
	s := &stepper{strategy: &optimizer.Optimizer{Recipe: recipe}, buffers: terms.Plan.Buffers, private: terms.Privacy != nil, compact: terms.Aggregation.Compact}
	if err := s.restore(from.Model, clone(from.Memory), s.compact); err != nil {
		return next, nil, err
	}
	next.Model, steps, err = s.next(round, from.Model, mean.Tensors, skippedIn(mean.Mean))
	next.Memory = s.memory()
	return next, steps, err
}
