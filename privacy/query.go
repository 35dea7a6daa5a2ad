package privacy

import (
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/tensor"
)

// replyName is that of the one tensor which stands for a query's model.
const replyName = "reply"

// CheckQueries refuses a budget that cannot cover the sum of a query.
func (b Budget) CheckQueries() error {
	if b.Unit == Example {
		return fmt.Errorf("a budget by %q needs each record to be sampled and clipped, which a query does not do: sum queries under a budget by %q", Example, Client)
	}
	return nil
}

// NewQueryLayout returns the layout of a sum of replies that have so many values. Each is clipped
// as a whole to norm, whatever the plan's is, and costs what a round of training does. The vector
// has neither a vote nor the plan's metrics.
func NewQueryLayout(p *Plan, values int, norm float64, slots Slots) (*Layout, error) {
	switch {
	case p == nil:
		return nil, errNoPlan
	case !within(norm, minNorm, maxNorm):
		return nil, fmt.Errorf("the norm of a reply is %g: give a positive number from 1e-18 to 1e18", norm)
	}
	if err := p.CheckQueries(); err != nil {
		return nil, err
	}
	l := &Layout{plan: *p.Clone(), query: true, norm: Norm{Value: norm}, slots: slots}
	l.model = []tensor.Tensor{tensor.Zeros(replyName, tensor.Float64, []int{values})}
	return l.complete()
}

// ParseQueryLayout is [ParseLayout] for a layout from [NewQueryLayout].
func ParseQueryLayout(data []byte, values int, slots Slots) (*Layout, error) {
	t, err := parseTerms(data)
	if err != nil {
		return nil, err
	}
	return NewQueryLayout(&t.Plan, values, t.Norm, slots)
}

var errNoQuery = errors.New("the sum is not that of a query")

// FromReply is [Layout.FromClient] for the values of a reply to a query.
func (l *Layout) FromReply(values []float64) (Contribution, error) {
	if !l.query {
		return Contribution{}, errNoQuery
	}
	return l.FromClient([]tensor.Tensor{tensor.New(replyName, []int{len(values)}, values)}, nil)
}

// Total returns the noised total of so many survivors' clipped replies, given the sum of their
// vectors, and the deviation of the noise in each value.
func (l *Layout) Total(sum []int32, survivors int) (total []float64, deviation float64, err error) {
	if !l.query {
		return nil, 0, errNoQuery
	}
	if err := l.checkSum(len(sum), survivors); err != nil {
		return nil, 0, err
	}
	step := l.Clip() / l.change
	for _, steps := range sum {
		total = append(total, float64(steps)*step)
	}
	return total, l.deviation(float64(survivors)) * step, nil
}
