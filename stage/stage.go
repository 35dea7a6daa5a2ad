// Package stage is secure aggregation without I/O, for programs that have their own transport. It
// joins secagg and quantize, or privacy, into one attempt at a round. Package fl and the Flower
// plugin both go through it.
//
// The server seats a committee with [Strikes], calls [NewServer], and sends out [Server.Offer] with
// the model. A client calls [ParseOffer], holds the offer against its [Pins], trains, and sends
// [Offer.Upload]. Decryptors answer [Server.Request] with package secagg, and [Server.Finish]
// returns the mean. With a [Query] it returns a total.
//
// [Groups] deals a cohort into several such sums, and a [Tracer] names the clients that spoil theirs.
package stage

import (
	"cmp"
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
	Bits         int     // of a value's slot, which holds the sum over the cohort; by default 32, or less for a large 16-bit model
	Threshold    int     // answers needed to unmask
	Packing      int     // parts of the key in one share; see secagg.Config
	MinSurvivors int     // uploads needed to unmask
	MaxMetrics   int     // of one client
	FixedRange   float64 // bounds |num-examples * change| in place of automatic ranges
	// Compact sends large tensors in about 8 bits a value, and implies [Attempt.Freeze]. Under a
	// privacy budget it takes fewer Bits for the same noise. Without one, Bits must be 0.
	Compact bool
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
	return cmp.Or(err, s.checkCompact())
}

// CheckExact is [Settings.Check] for a run without a privacy budget.
func (s Settings) CheckExact() error {
	if s.Compact && s.Bits != 0 {
		return fmt.Errorf("compact rounds take the width that their cohort needs: leave out the %d bits, or compact", s.Bits)
	}
	return s.Check()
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

	// Freeze leaves out the values of tensors that nobody trains. It also allows a 16-bit model
	// narrow slots. Set it only if no client has a release without it. A sum with Only can then fetch those of [quantize.Mean.Thawed].
	Freeze bool
	Only   []string
	// Survey makes it the short sum that [Attempt.NeedsSurvey] calls for. The sum after it takes its
	// [quantize.Mean.Peaks] as Peaks, and only its survivors as clients, who send the same updates.
	Survey bool
	Peaks  map[string]float64
	// Group counts from 1 in the sums of [Groups], which sets it, and is otherwise 0.
	Group int
	// Expected is the last [quantize.Mean.Expected] of this kind of sum. It shrinks the uploads of a small
	// compact model, at the price that a metric is omitted the first time that it turns up.
	Expected []string

	// Privacy makes the sum differentially private. Norm, from the last [Result.Private], then takes
	// the place of Ranges. Bits is by default the least that will do, and MinSurvivors is
	// [privacy.MinSurvivors].
	Privacy *privacy.Plan
	Norm    privacy.Norm

	// Commit makes the sum one that others can check: see [Offer.Follow]. Only for training.
	Commit bool
	// Precise names tensors that a compact round must not rotate.
	Precise []string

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

// packed reports whether vectors are residues, and not integers.
func (p plan) packed() bool { return p.layout != nil && p.layout.Width() != 0 }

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
		if err := a.CheckExact(); err != nil {
			return p, err
		}
		if a.Compact && !a.Survey {
			if err := a.planCompact(&p, c); err != nil || p.params != nil {
				return p, err
			}
		}
		return a.planExact(c)
	}
	p.params, err = secagg.Plan(c)
	return p, err
}

// planExact is plan for an attempt without residues or noise.
func (a Attempt) planExact(c secagg.Config) (plan, error) {
	bits := cmp.Or(a.Bits, maxBits)
	if _, err := secagg.Limit(bits, a.Clients); err != nil { // now, and not only once there are ranges
		return plan{}, err
	}
	// Every slot spends some bits on the sum, so wide numbers are cheapest in the widest slots.
	if a.Evaluate || a.Survey || a.lacksRanges() {
		return a.planSlots(c, maxBits, false)
	}
	p, err := a.planSlots(c, bits, false)
	if err != nil || !a.mayNarrow() {
		return p, err
	}
	return a.planNarrow(c, p), nil
}

func (a Attempt) lacksRanges() bool {
	return a.FixedRange == 0 && a.Peaks == nil && !a.Ranges.Covers(a.Model)
}

func (a Attempt) planSlots(c secagg.Config, bits int, narrow bool) (p plan, err error) {
	limit, err := secagg.Limit(bits, a.Clients)
	if err != nil {
		return p, err
	}
	config := a.quantizing(limit, 1)
	config.Narrow = narrow
	if p.layout, err = quantize.NewLayout(summed(a.Model, a.Evaluate), config); err != nil {
		return p, err
	}
	p.bytes, c.Bits, c.Length = p.layout.Bytes(), bits, p.layout.Len()
	p.params, err = secagg.Plan(c)
	return p, err
}

// summed returns those of tensors that a round sums.
func summed(tensors []tensor.Tensor, evaluate bool) []tensor.Tensor {
	if evaluate {
		return nil
	}
	return tensors
}
