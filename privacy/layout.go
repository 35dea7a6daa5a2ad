package privacy

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/hadamard"
	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

// The parts of the squared norm that do not go to the model, in training.
const (
	metricsShare               = 0.04
	minVoteShare, maxVoteShare = 0.001, 0.05
)

// A Sum is one round's training or evaluation, as a server asks for it.
type Sum struct {
	Plan     *Plan
	Evaluate bool
	// Norm is the last [Mean.Norm], unless the budget fixes one.
	Norm Norm
	// Rotation, unless it is nil, makes the sum compact: it is the public seed of a rotation, after
	// which narrower slots will do. It has no effect on an evaluation, or on a tiny model.
	Rotation *uint64
	// Round is the round's number, from which the rounding of a 16-bit model follows. Clients have no use for it.
	Round int
}

// Slots describe the secure aggregation that adds the vectors up.
type Slots struct {
	Clients, MinSurvivors int
	// Capacity is the largest magnitude that a value of a client, or of the sum, may have.
	Capacity int32
}

// A Layout says how contributions to one sum become integers, and what noise they get. It never
// changes, and is safe for concurrent use. It refers to the model, which must not change while the
// layout is in use.
//
// A vector has the model's floating-point values, a vote on the norm unless that is fixed, and two
// numbers for each metric. They share one norm, so that a sum is one Gaussian mechanism.
type Layout struct {
	plan     Plan
	evaluate bool
	query    bool
	norm     Norm
	rotation *uint64
	dither   half.Dither
	slots    Slots
	model    []tensor.Tensor
	metrics  []string
	values   int // of the model's floating-point tensors
	length   int

	grid
	// What one unit may contribute to each part, in steps. vote is 0 where there is none.
	change, vote, metric float64
}

// NewLayout returns the layout of a sum that starts from model. An evaluation ignores the model.
func NewLayout(model []tensor.Tensor, s Sum, slots Slots) (*Layout, error) {
	if s.Plan == nil {
		return nil, errNoPlan
	}
	l := &Layout{plan: *s.Plan.Clone(), evaluate: s.Evaluate, norm: s.Norm, dither: half.Mean.In(s.Round), slots: slots, metrics: s.Plan.metricNames()}
	if !s.Evaluate {
		l.model = model
	}
	if s.Rotation != nil {
		l.rotation = new(*s.Rotation)
	}
	return l.complete()
}

var errNoPlan = errors.New("a private sum needs a plan")

// complete works out the parts of the vector, and their steps.
func (l *Layout) complete() (*Layout, error) {
	if err := l.check(); err != nil {
		return nil, err
	}
	for _, t := range l.model {
		if t.DType.IsFloat() {
			l.values += t.Len()
		}
	}
	if l.values < hadamard.MinLen {
		l.rotation = nil
	}
	var voteShare, metricShare float64
	if l.length = l.values + 2*len(l.metrics); l.adapts() {
		l.length++
		// Just enough for the usual error.
		noise := l.plan.Multiplier * l.plan.Surplus(l.slots.Clients, l.slots.MinSurvivors) / l.plan.contributors(l.slots.Clients)
		weight := quantiles[l.plan.Unit] * noise / usualError
		voteShare = min(max(weight*weight, minVoteShare), maxVoteShare)
	}
	switch {
	case l.evaluate:
		metricShare = 1
	case l.values == 0:
		return nil, errors.New("the model has no floating-point values, and under a privacy budget no others are trained")
	case len(l.metrics) > 0:
		metricShare = metricsShare
	}
	var err error
	if l.grid, err = l.newGrid(); err != nil {
		return nil, err
	}
	l.change, l.vote = l.steps*math.Sqrt(1-voteShare-metricShare), l.steps*math.Sqrt(voteShare)
	l.metric = l.steps * math.Sqrt(metricShare/float64(max(len(l.metrics), 1)))
	return l, nil
}

// check trusts nothing, since a layout may come from the server.
func (l *Layout) check() error {
	p := &l.plan
	if err := cmp.Or(p.Check(), p.check(), p.checkNoise(), tensor.Check(l.model)); err != nil {
		return err
	}
	if err := p.CheckCohort(l.slots.Clients, l.slots.MinSurvivors); err != nil {
		return err
	}
	if l.evaluate && len(l.metrics) == 0 {
		return errors.New("the privacy budget declares no metric, so there is nothing to evaluate")
	}
	if !within(l.Clip(), minNorm, maxNorm) {
		return fmt.Errorf("the clipping norm is %g, which is outside 2^-60 to 2^60", l.Clip())
	}
	return p.CheckModel(l.model)
}

// CheckCohort refuses a cohort whose honest survivors could not make the noise.
func (p *Plan) CheckCohort(cohort, minSurvivors int) error {
	switch {
	case minSurvivors <= p.CorruptClients:
		return fmt.Errorf("a sum may have %d survivors and %d corrupt clients, which leaves nobody to add noise: raise min-survivors, or lower corrupt-clients",
			minSurvivors, p.CorruptClients)
	case cohort < minSurvivors || cohort > maxClients:
		return fmt.Errorf("a cohort of %d is not between its least survivors, %d, and %d", cohort, minSurvivors, maxClients)
	}
	return nil
}

// CheckModel refuses a model that cannot be trained in the budget's unit.
func (b Budget) CheckModel(model []tensor.Tensor) error {
	if b.Unit != Example {
		return nil
	}
	if i := slices.Index(variances(model), true); i >= 0 {
		return fmt.Errorf("tensor %q belongs to BatchNorm, which mixes the examples of a batch, so that none has a gradient of its own to clip: "+
			"use GroupNorm or LayerNorm, or the unit %q", model[i].Name, Client)
	}
	return nil
}

func (l *Layout) adapts() bool { return l.plan.Clip == 0 && !l.evaluate && !l.query }

// Len returns the number of integers in a client's vector.
func (l *Layout) Len() int { return l.length }

// Plan returns a copy of the plan that the sum is part of.
func (l *Layout) Plan() *Plan { return l.plan.Clone() }

// Clip returns the sum's clipping norm.
func (l *Layout) Clip() float64 {
	if l.query {
		return l.norm.Value
	}
	return cmp.Or(l.plan.Clip, l.norm.value())
}

// Charge returns what an upload to the sum costs.
func (l *Layout) Charge() Charge { return l.plan.Charge(l.evaluate, 1) }
