package paper

import (
	"context"
	"fmt"

	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// A Protocol is one-shot secure aggregation: each user masks its values under a fresh key, and
// shares that key among the decryptors.
type Protocol struct {
	Mask    Mask
	Sharing Sharing // of the mask's keys
}

// A Round says who takes part in one run of a protocol.
type Round struct {
	Number uint64
	Inputs [][]int32 // of each user
	// Survivors lists the users whose uploads reach the server. A user who is listed again masks
	// once but counts again, so that a few users can cause the other parties the work of many.
	Survivors []int
	Silent    map[int]bool // decryptors that do not answer
}

type upload struct{ dealt, masked []byte }

// Run is the paper's Algorithm 2. It returns the sum of the survivors' inputs.
func (p Protocol) Run(ctx context.Context, r Round) ([]int32, Costs, error) {
	if delta := 1 << p.Mask.Config().DeltaBits; len(r.Survivors) >= delta {
		return nil, Costs{}, fmt.Errorf("the errors of %d users could reach Delta, %d", len(r.Survivors), delta)
	}
	e, err := newExchange(p.Sharing, len(r.Inputs), r.Number)
	if err != nil {
		return nil, Costs{}, err
	}
	uploads := make([]upload, len(r.Inputs))
	for user, input := range r.Inputs {
		if err := ctx.Err(); err != nil {
			return nil, Costs{}, err
		}
		if uploads[user], err = p.mask(e, user, input); err != nil {
			return nil, Costs{}, err
		}
	}
	total, err := p.collect(ctx, e, uploads, r.Survivors)
	if err != nil {
		return nil, Costs{}, err
	}
	key, err := e.recover(r.Survivors, r.Silent)
	if err != nil {
		return nil, Costs{}, err
	}
	watch := stopwatch.CPU()
	sum, err := total.Unmask(key, r.Number)
	e.Server.add(watch, 0)
	return sum, e.Costs, err
}

func (p Protocol) mask(e *exchange, user int, input []int32) (u upload, err error) {
	watch := stopwatch.CPU()
	key := p.Mask.Keys().Zero()
	key.Draw(RandomSeed())
	u.dealt = e.deal(user, key)
	u.masked, err = p.Mask.Hide(nil, input, key, e.round)
	e.User.keepBest(watch, len(u.dealt)+len(u.masked))
	return u, err
}

func (p Protocol) collect(ctx context.Context, e *exchange, uploads []upload, survivors []int) (Total, error) {
	defer e.Server.add(stopwatch.CPU(), len(survivors)*e.User.Bytes)
	total := p.Mask.Total()
	for _, user := range survivors {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := e.collector.Add(uploads[user].dealt); err != nil {
			return nil, err
		}
		if err := total.Add(uploads[user].masked); err != nil {
			return nil, err
		}
	}
	return total, nil
}
