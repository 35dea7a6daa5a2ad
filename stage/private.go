package stage

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

// leastPrivateBits is where the search for a private sum's width begins.
const leastPrivateBits = 16

var (
	errPrivate    = errors.New("the sum is differentially private, and takes a clipped contribution in place of an update")
	errNotPrivate = errors.New("the sum is not differentially private, and takes an update")
)

// CheckPrivate reports a setting that has no place under a privacy budget.
func (s Settings) CheckPrivate() error {
	switch {
	case s.FixedRange != 0:
		return errors.New("a fixed range has no effect under a privacy budget, where the range follows from the clipping norm: leave it out")
	case s.MaxMetrics != 0:
		return errors.New("room for metrics has no effect under a privacy budget, where only declared ones are sent: leave it out")
	}
	return nil
}

// PrivateLayout returns the layout of an attempt that has Privacy, and the width of its slots.
// Unless a.Bits is set, that is the least at which integers cost under 1% of noise.
func (a Attempt) PrivateLayout() (_ *privacy.Layout, bits int, err error) {
	if a.Privacy == nil {
		return nil, 0, errNotPrivate
	}
	if err := cmp.Or(a.Check(), a.CheckPrivate()); err != nil {
		return nil, 0, err
	}
	sum := a.privateSum()
	for bits = cmp.Or(a.Bits, leastPrivateBits); ; bits++ {
		if a.Evaluate {
			bits = maxBits
		}
		limit, tooNarrow := secagg.Limit(bits, a.Clients)
		layout, err := privacy.NewLayout(a.Model, sum, privacy.Slots{Clients: a.Clients, MinSurvivors: a.leastPrivate(), Capacity: limit * int32(a.Clients)})
		if err = cmp.Or(tooNarrow, err); bits < maxBits && (err != nil || layout.Overhead() >= privacy.FineEnough) {
			continue
		}
		if err == nil && a.Bits != 0 && a.Bits != bits && !a.Evaluate {
			err = fmt.Errorf("slots of %d bits are too coarse for this private sum: use %d, or leave the bits out", a.Bits, bits)
		}
		return layout, bits, err
	}
}

func (a Attempt) privateSum() privacy.Sum {
	sum := privacy.Sum{Plan: a.Privacy, Evaluate: a.Evaluate, Norm: a.Norm, Round: a.Round}
	if a.Compact {
		sum.Rotation = new(uint64(a.Round))
	}
	return sum
}

func (a Attempt) leastPrivate() int {
	return cmp.Or(a.MinSurvivors, privacy.MinSurvivors(a.Clients, a.Privacy.CorruptClients))
}

// slotsOf takes the number of honest clients from the round, whose decryptors enforce it.
func slotsOf(p *secagg.Params) privacy.Slots {
	return privacy.Slots{Clients: p.Config().Clients, MinSurvivors: p.Config().MinSurvivors, Capacity: p.Capacity()}
}

func parsePrivate(t terms, model []tensor.Tensor, p *secagg.Params) (*privacy.Layout, error) {
	c := p.Config()
	layout, err := privacy.ParseLayout(t.layout, model, t.evaluate, slotsOf(p))
	if err == nil && layout.Len() != c.Length {
		return nil, fmt.Errorf("the round sums %d integers, but its layout has %d", c.Length, layout.Len())
	}
	return layout, err
}

// Private returns the layout of a differentially private sum, and otherwise nil. A client then
// makes its contribution with it, and calls [Offer.UploadPrivate] in place of [Offer.Upload].
func (o *Offer) Private() *privacy.Layout { return o.private }

// UploadPrivate appends c's upload of a contribution, with new noise, to dst. Neither its size nor
// an error depends on the contribution.
func (o *Offer) UploadPrivate(dst []byte, c *secagg.Client, contribution privacy.Contribution) ([]byte, error) {
	if o.private == nil {
		return dst, errNotPrivate
	}
	if o.Streams() {
		return appendStream(dst, func() (*secagg.Stream, error) { return o.StreamPrivate(c, contribution) })
	}
	values, release := vectors.Borrow(o.private.Len())
	defer release()
	var err error
	if values, err = o.private.Encode(values[:0], contribution); err != nil {
		return dst, err
	}
	return o.mask(dst, c, nil, vector{integers: values})
}

func privateResult(mean privacy.Mean, survivors int) Result {
	return Result{
		Mean:    quantize.Mean{Tensors: mean.Tensors, Weight: float64(survivors), Metrics: mean.Metrics, OmittedMetrics: mean.Omitted},
		Private: &mean,
	}
}
