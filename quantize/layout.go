package quantize

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

// The widths of numbers, in bits.
const (
	weightBits   = 160 // a limited client's weight may be tiny
	peakBits     = 48
	anyPeakBits  = 960 // the square of any bound
	farPeakBits  = 96  // the square of a peak from 1/farPeak to farPeak bounds
	wideBits     = 48
	widestBits   = 96
	fractionBits = 24 // of weight * change, in an integer tensor
)

const (
	smallTensor = 4096    // values
	widestSlots = 1 << 22 // for all of a layout's widest tensors together
	fineShare   = 64      // second slots for small tensors add at most one in this many, or 8,192
	fineRoom    = 8       // and go to precision, but for this factor of headroom
)

// A kind is the way that a tensor travels. The numbers are part of the format.
type kind uint8

const (
	exact       kind = iota // integers, bool or no values: a window that holds any change
	measured                // one slot a value, under a bound from earlier rounds
	provisional             // one slot a value, under a guessed bound
	fixed                   // one slot a value, under the user's bound
	wide                    // no range yet, or small under headroom: wideBits a value
	widest                  // no range yet, and small or all zero: widestBits a value
	frozen                  // no values, since nobody trains it: its peak tells of a thaw
	idle                    // nothing at all
	rotated                 // a digit of a residue for each value, under a bound on their sum
	gauged                  // in a survey: its peak, and nothing else
	fine                    // after a survey: as wide, but with no peak
)

// A Config holds what a layout depends on besides the model.
type Config struct {
	// Limit is the largest |integer| that one client may send. The caller must see to it that
	// the sum over all clients fits an int32.
	Limit int32
	// Ranges is the last round's [Mean.Ranges].
	Ranges Ranges
	// FixedRange, unless it is 0, replaces Ranges: it bounds |weight * (local - global)| in every
	// floating-point tensor.
	FixedRange float64
	// MaxMetrics is the most metrics that a client may report: 64 if it is 0, and at most 1024.
	MaxMetrics int
	// Round is the round's number, from which the rounding of a 16-bit mean follows.
	Round int

	// Freeze leaves out the values of tensors that nobody trains: see [Mean.Thawed]. It has no effect
	// under a FixedRange.
	Freeze bool
	// Survey makes a layout that sums only each tensor's peak, into [Mean.Peaks]. With those as Peaks,
	// the same updates then take no more room than in a round that has Ranges, and send no peaks again.
	Survey bool
	Peaks  map[string]float64
	// Narrow says that Limit is low because the model has 16-bit floats. Those get some headroom all
	// the same, and other floats take several slots a value.
	Narrow bool
	// Only, unless it is empty, names the tensors that the round sums. The others stay as they are.
	Only []string
	// Compact, unless it is nil, sends large tensors in a few bits a value.
	Compact *Compact
	// Precise names tensors that a compact round must not rotate, since noise could spoil them.
	Precise []string
	// Expected, in a compact round, is the last [Mean.Expected]. If it has few names, the vector has
	// room for those alone, and any other metric is omitted.
	Expected []string
}

func (c Config) check() error {
	switch {
	case c.Limit < 1:
		return fmt.Errorf("the limit of a client's integers is %d: it must be at least 1", c.Limit)
	case c.FixedRange != 0 && !validBound(c.FixedRange):
		return fmt.Errorf("the fixed range is %g: give a positive number from 2^-240 to 2^240, or 0 for automatic ranges", c.FixedRange)
	case c.MaxMetrics < 0 || c.MaxMetrics > metricsLimit:
		return fmt.Errorf("the most metrics a client may report is set to %d: give 1 to %d, or 0 for %d",
			c.MaxMetrics, metricsLimit, defaultMetrics)
	case c.FixedRange != 0 && (c.Survey || c.Peaks != nil):
		return errors.New("a fixed range needs no survey: leave one out")
	case c.Compact != nil && c.FixedRange != 0:
		return errors.New("a compact round follows its own ranges: leave out the fixed range")
	}
	return c.Compact.check()
}

// A Layout says where each part of an update lies in one round's vector, and at what scale. It
// never changes, and is safe for concurrent use. It refers to the model, which must not change
// while the layout is in use.
type Layout struct {
	limit   int32
	weight  window // at slot 0, and for each tensor's own weight
	limited int    // the slot that counts limited clients
	metrics sketch
	entries []entry
	spans   []span // of all tensors but the rotated ones
	head    int    // the slots before the residues of those
	length  int
	round   int

	// The summary is all slots but the tensors' values: the front, and each tensor's weight and peak.
	summaryParts []part
	summarySize  int

	survey   bool
	surveyed map[string]float64 // see Config.Peaks
	freeze   bool
	compact  *Compact
	expected []string
	rotated  []span // one for each tensor
}

// An entry is one tensor's part of a layout.
type entry struct {
	global  tensor.Tensor
	kind    kind
	bound   float64
	known   Range // what the bound came from
	rotates bool  // now, or once its sum is known

	value, peak      window // without digits if the kind has no such slots
	weightAt, peakAt int    // in the summary
	valueAt          int    // in the vector
	residuesAt       int    // of a rotated tensor
	twin             int    // the first tensor that starts alike, whose rotation it shares
}

// NewLayout returns the layout of a round that starts from model. With no tensors, it carries
// just a weight and metrics, as evaluation does.
func NewLayout(model []tensor.Tensor, c Config) (*Layout, error) {
	if err := cmp.Or(c.check(), tensor.Check(model)); err != nil {
		return nil, err
	}
	var listed []uint64
	for i := 0; c.Compact != nil && len(c.Expected) <= maxListed && i < len(c.Expected); i++ {
		listed = append(listed, tagOf(c.Expected[i]))
	}
	return arrange(c, listed, c.entries(model))
}

// entries gives each tensor its kind and its bound.
func (c Config) entries(model []tensor.Tensor) []entry {
	entries := make([]entry, len(model))
	spare := widestSlots
	for i, t := range model {
		e := &entries[i]
		e.global, e.rotates = t, c.Compact != nil && Rotates(t) && !slices.Contains(c.Precise, t.Name)
		r, known := c.Ranges[t.Name]
		switch {
		case c.Survey:
			e.kind = surveyKind(t)
		case c.Peaks != nil:
			e.followSurvey(c.Peaks[t.Name], c.Narrow)
		case len(c.Only) > 0 && !slices.Contains(c.Only, t.Name):
			e.kind, e.known = idle, r
		case c.freezes() && r.frozen() && mayFreeze(t):
			e.kind, e.bound, e.known = frozen, cmp.Or(r.Bound, 1), r
		case !needsRange(t):
			e.known = r
		case c.FixedRange != 0:
			e.kind, e.bound = fixed, c.FixedRange
		case e.rotates && r.Rotated:
			e.kind, e.bound, e.known = rotated, r.Bound, r
		case known && c.Narrow && !isHalf(t):
			e.kind, e.bound, e.known = wide, r.bound(maxHeadroom), r
		case known && r.Provisional:
			e.kind, e.bound, e.known = provisional, r.bound(c.headroom()), r
		case known:
			e.kind, e.bound, e.known = measured, r.bound(c.headroom()), r
		default:
			spare -= e.chooseFirst(c.Limit, spare)
		}
	}
	if headroom(c.Limit) > margin && c.Compact == nil {
		refine(entries, c.Limit, c.Peaks != nil)
	}
	return entries
}

func (c Config) freezes() bool { return c.Freeze && c.FixedRange == 0 }

// refine gives the smallest tensors a second slot a value. It costs next to nothing, and those
// tensors, BatchNorm's statistics among them, change the most and so lose the most to headroom.
func refine(entries []entry, limit int32, surveyed bool) {
	var small []*entry
	values := 0
	for i := range entries {
		e := &entries[i]
		values += e.global.Len()
		if e.global.Len() <= smallTensor && (e.known.Usual != 0 && (e.kind == measured || e.kind == provisional) || surveyed && e.kind == fixed) {
			small = append(small, e)
		}
	}
	slices.SortStableFunc(small, func(a, b *entry) int { return a.global.Len() - b.global.Len() })
	peakSlots := newWindow(limit, 1, anyPeakBits).digits
	spare := max(values/fineShare, 2*smallTensor)
	for _, e := range small {
		if spare -= e.global.Len() + peakSlots; spare < 0 {
			break
		}
		if surveyed {
			e.kind = fine
		} else {
			e.kind, e.bound = wide, clampBound(fineRoom*e.bound)
		}
	}
}

// chooseFirst sets the kind and bound of a tensor without a range, and returns how many of the
// spare slots it takes.
func (e *entry) chooseFirst(limit int32, spare int) (taken int) {
	n, size := e.global.Len(), magnitude(e.global)
	w := newWindow(limit, 1, widestBits)
	if (n <= smallTensor || size == 0) && n*w.digits <= spare {
		e.kind, taken = widest, n*w.digits
	} else {
		e.kind, w = wide, newWindow(limit, 1, wideBits)
	}
	e.bound = firstBound(size, w.digits*w.shift)
	return taken
}

// arrange checks entries, which may come from a server that is not trusted, and gives each part
// of the vector its place.
func arrange(c Config, listed []uint64, entries []entry) (*Layout, error) {
	limit := c.Limit
	l := &Layout{limit: limit, weight: newWindow(limit, maxWeight, weightBits), entries: entries, round: c.Round, surveyed: maps.Clone(c.Peaks), freeze: c.freezes(), expected: slices.Clone(c.Expected)}
	if c.Compact != nil {
		l.compact = new(*c.Compact)
	}
	take := func(slots int) int {
		l.length += slots
		return l.length - slots
	}
	take(l.weight.digits)
	l.limited = take(1)
	l.metrics = newSketch(limit, cmp.Or(c.MaxMetrics, defaultMetrics), listed...)
	l.metrics.at = take(l.metrics.slots())
	l.summaryParts, l.summarySize = []part{{tensor: front, to: l.length}}, l.length

	values := 0
	for i := range entries {
		e := &entries[i]
		if err := e.setWindows(limit); err != nil {
			return nil, err
		}
		if e.weighted() || e.kind == gauged {
			if e.weightAt, e.peakAt = l.summarySize, l.summarySize; e.weighted() {
				e.peakAt += l.weight.digits
			}
			l.summarySize = e.peakAt + e.peak.digits
			l.summaryParts = append(l.summaryParts, part{i, take(l.summarySize - e.weightAt), e.weightAt, l.summarySize})
		}
		e.valueAt = take(e.global.Len() * e.value.digits)
		values += e.global.Len()
		if e.kind == rotated {
			l.rotated = append(l.rotated, span{i, 0, e.global.Len()})
		} else {
			l.spans = appendSpans(l.spans, i, e.global.Len())
		}
	}
	if err := l.checkSurvey(); err != nil {
		return nil, err
	}
	l.head = l.length
	l.findTwins()
	for _, s := range l.rotated {
		e := &entries[s.tensor]
		if l.compact == nil || !Rotates(e.global) {
			return nil, fmt.Errorf("the layout rotates %v, which this round cannot", e.global)
		}
		e.residuesAt = take(checksums + l.compact.residues(s.to))
	}
	if most := 6*values + 128*len(entries) + 1<<23; l.length > most {
		return nil, fmt.Errorf("a model of %d values would take %d slots of at most ±%d, and the limit is %d slots: use more bits or fewer clients a round",
			values, l.length, limit, most)
	}
	return l, nil
}

func (e *entry) setWindows(limit int32) error {
	t := e.global
	if e.kind == idle && e.bound == 0 {
		return nil
	}
	anyPeak := newWindow(limit, maxBound*maxBound, anyPeakBits)
	if e.kind == gauged && e.bound == 0 {
		e.peak = anyPeak
		return nil
	}
	if !needsRange(t) && e.kind != frozen {
		if e.kind != exact || e.bound != 0 {
			return fmt.Errorf("the layout gives a range to %v, which takes none", t)
		}
		changeBits := 8 * t.DType.Size()
		if t.DType == tensor.Bool {
			changeBits = 0
		}
		bound := math.Ldexp(maxWeight, changeBits)
		e.value = newWindow(limit, bound, 1+maxWeightBits+changeBits+fractionBits)
		return nil
	}
	if !validBound(e.bound) {
		return fmt.Errorf("tensor %q has the bound %g, which is outside 2^-240 to 2^240", t.Name, e.bound)
	}
	switch e.kind {
	case measured:
		e.value, e.peak = slotWindow(limit, e.bound), newWindow(limit, peakCap*peakCap, peakBits)
	case provisional:
		e.value, e.peak = slotWindow(limit, e.bound), anyPeak
	case fixed:
		e.value = slotWindow(limit, e.bound)
	case wide:
		e.value, e.peak = newWindow(limit, e.bound, wideBits), anyPeak
	case fine:
		e.value = newWindow(limit, e.bound, wideBits)
	case widest:
		e.value, e.peak = newWindow(limit, e.bound, widestBits), anyPeak
	case frozen, rotated:
		e.peak = newWindow(limit, farPeak*farPeak, farPeakBits)
	default:
		return fmt.Errorf("the layout gives %v the kind %d, which it cannot have", t, e.kind)
	}
	return nil
}

// peakUnit returns the unit in which clients report their peak, and the most units they report.
func (e *entry) peakUnit() (unit, most float64) {
	switch e.kind {
	case measured:
		return e.bound, peakCap
	case frozen, rotated:
		return e.bound, farPeak
	}
	return 1, maxBound
}

// weighted reports whether the tensor has a bound, and a weight of its own.
func (e *entry) weighted() bool { return e.kind != exact && e.kind != idle && e.kind != gauged }

func (l *Layout) model() []tensor.Tensor {
	model := make([]tensor.Tensor, len(l.entries))
	for i, e := range l.entries {
		model[i] = e.global
	}
	return model
}

// Len returns the number of integers in a client's vector, or of its residues.
func (l *Layout) Len() int { return l.length }

// Sent returns the number of the model's values that are in the vector, and their bytes in the model.
func (l *Layout) Sent() (values, bytes int) {
	for _, e := range l.entries {
		if e.value.digits > 0 || e.kind == rotated {
			values, bytes = values+e.global.Len(), bytes+len(e.global.Data)
		}
	}
	return values, bytes
}

// Limit returns the largest |integer| in a client's vector.
func (l *Layout) Limit() int32 { return l.limit }

// LeastSafeBound is far below any honest bound. Under a much smaller one, the lowered weights of all
// clients but one could round to zero, and leave that one alone in the sum.
const LeastSafeBound = 0x1p-60

// LeastBound returns the smallest of the tensors' bounds, or +Inf if none has one.
func (l *Layout) LeastBound() float64 {
	least := math.Inf(1)
	for _, e := range l.entries {
		if e.weighted() {
			least = min(least, e.bound)
		}
	}
	return least
}

// MaxMetrics returns the most metrics that a client may report.
func (l *Layout) MaxMetrics() int { return l.metrics.most }
