// Package stage is secure aggregation without I/O, for programs that have their own transport. It
// joins secagg and quantize, or privacy, into one attempt at a round. Package fl and the Flower
// plugin both go through it.
//
// The server seats a committee with [Strikes], calls [NewServer], and sends out [Server.Offer] with
// the model. A client calls [ParseOffer], holds the offer against its [Pins], trains, and sends
// [Offer.Upload]. Decryptors answer [Server.Request] with package secagg, and [Server.Finish]
// returns the mean. With a [Query] it returns a total.
package stage

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	minBits    = 4
	maxBits    = 32
	maxPacking = 32
)

// Settings are the user's choices. Zero values stand for the defaults.
type Settings struct {
	Bits         int     // of a value's slot, which holds the sum over the cohort
	Threshold    int     // answers needed to unmask
	Packing      int     // parts of the key in one share; see secagg.Config
	MinSurvivors int     // uploads needed to unmask
	MaxMetrics   int     // of one client
	FixedRange   float64 // bounds |num-examples * change| in place of automatic ranges
}

// Check reports a setting that is wrong for any cohort and committee.
func (s Settings) Check() error {
	switch {
	case s.Bits != 0 && (s.Bits < minBits || s.Bits > maxBits):
		return fmt.Errorf("values of %d bits are not supported: use %d to %d", s.Bits, minBits, maxBits)
	case s.Threshold < 0:
		return fmt.Errorf("the threshold is %d: give a majority of the decryptors, or 0 for the smallest one", s.Threshold)
	case s.Packing < 0 || s.Packing > maxPacking || s.Packing&(s.Packing-1) != 0:
		return fmt.Errorf("the packing is %d: give a power of two up to %d, or 1 for none", s.Packing, maxPacking)
	case s.MinSurvivors < 0 || s.MinSurvivors == 1:
		return fmt.Errorf("the minimum of survivors is %d: it must be at least 2, since a sum of one update is that update", s.MinSurvivors)
	}
	_, err := quantize.NewLayout(nil, quantize.Config{Limit: math.MaxInt32, FixedRange: s.FixedRange, MaxMetrics: s.MaxMetrics})
	return err
}

// An Attempt is one try at a round.
type Attempt struct {
	Run       string
	Round     int
	Model     []tensor.Tensor // must not change until the attempt is over
	ModelHash [32]byte        // Hash(Model) if it is zero; a caller may hash more into it
	Evaluate  bool            // no tensors are summed, only the weight and metrics
	Clients   int             // the size of the cohort
	Committee []secagg.PublicKey
	Ranges    quantize.Ranges
	Settings

	// Privacy makes the sum differentially private. Norm, from the last [Result.Private], then takes
	// the place of Ranges. Bits is by default the least that will do, and MinSurvivors is
	// [privacy.MinSurvivors].
	Privacy *privacy.Plan
	Norm    privacy.Norm

	// Query takes the place of Model, Ranges and Norm, and of the settings for slots and metrics.
	Query *Query
}

// A plan is the layout of an attempt's vectors, of one kind or another, and what sums them.
type plan struct {
	layout  *quantize.Layout
	private *privacy.Layout
	query   *query
	bytes   []byte // of the layout
	params  *secagg.Params
}

func (a Attempt) plan() (p plan, err error) {
	c := secagg.Config{Clients: a.Clients, Decryptors: len(a.Committee), Threshold: a.Threshold, Packing: a.Packing, MinSurvivors: a.MinSurvivors}
	switch {
	case a.Query != nil:
		if err := a.planQuery(&p, &c); err != nil {
			return p, err
		}
	case a.Privacy != nil:
		if p.private, c.Bits, err = a.PrivateLayout(); err != nil {
			return p, err
		}
		p.bytes, c.Length, c.MinSurvivors = p.private.Bytes(), p.private.Len(), a.leastPrivate()
	default:
		if p.layout, c.Bits, err = a.layout(); err != nil {
			return p, err
		}
		p.bytes, c.Length = p.layout.Bytes(), p.layout.Len()
	}
	p.params, err = secagg.Plan(c)
	return p, err
}

// layout also returns the width of its slots.
func (a Attempt) layout() (_ *quantize.Layout, bits int, err error) {
	if err := a.Check(); err != nil {
		return nil, 0, err
	}
	bits = cmp.Or(a.Bits, maxBits)
	limit, err := secagg.Limit(bits, a.Clients)
	if err != nil {
		return nil, 0, err
	}
	// Every slot spends some bits on the sum, so wide numbers are cheapest in the widest slots.
	if a.Evaluate || a.FixedRange == 0 && !a.Ranges.Covers(a.Model) {
		bits = maxBits
		if limit, err = secagg.Limit(bits, a.Clients); err != nil {
			return nil, 0, err
		}
	}
	layout, err := quantize.NewLayout(summed(a.Model, a.Evaluate),
		quantize.Config{Limit: limit, Ranges: a.Ranges, FixedRange: a.FixedRange, MaxMetrics: a.MaxMetrics})
	return layout, bits, err
}

// summed returns those of tensors that a round sums.
func summed(tensors []tensor.Tensor, evaluate bool) []tensor.Tensor {
	if evaluate {
		return nil
	}
	return tensors
}

// Hash returns the SHA-256 of model's names, types, shapes and values, in their order.
func Hash(model []tensor.Tensor) [32]byte {
	h := sha256.New()
	h.Write([]byte("nfsa model v1\x00"))
	var b []byte
	for _, t := range model {
		b = appendField(b[:0], []byte(t.Name))
		b = appendField(b, []byte(t.DType))
		b = binary.LittleEndian.AppendUint32(b, uint32(len(t.Shape)))
		for _, d := range t.Shape {
			b = binary.LittleEndian.AppendUint64(b, uint64(d))
		}
		h.Write(binary.LittleEndian.AppendUint64(b, uint64(len(t.Data))))
		h.Write(t.Data)
	}
	return [32]byte(h.Sum(nil))
}
