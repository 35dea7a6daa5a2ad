package stage

import (
	"errors"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/internal/pool"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
)

const (
	// A digit has compactBits for up to compactClients. Each client adds rounding noise, so four
	// times as many take one more bit.
	compactBits, compactClients = 8, 100

	// Only under this many values do the tables of metrics weigh enough to be left out.
	smallModel = 1 << 18

	minWidth, maxWidth = 26, 50 // of a residue: see secagg.PlanResidues
)

func digitBits(clients int) int {
	bits := compactBits
	for most := compactClients; clients > most; most *= 4 {
		bits++
	}
	return bits
}

// crowd spends on wider bounds what a small cohort saves in rounding noise: its sums vary the most.
// Noise then stays under about half the mean change.
func crowd(clients int) int {
	noisy := float64(clients) / float64(int(1)<<(2*(digitBits(clients)-compactBits)))
	return min(int(3*math.Sqrt(compactClients/noisy)), 5)
}

func (s Settings) checkCompact() error {
	if s.Compact && s.FixedRange != 0 {
		return errors.New("compact rounds follow their own ranges: leave out the fixed range, or compact")
	}
	return nil
}

// planCompact takes the number of digits in a residue that gives the smallest upload: narrow
// residues have smaller keys, and wide ones waste less on each value. It leaves p as it is if no
// tensor is rotated.
func (a Attempt) planCompact(p *plan, c secagg.Config) error {
	bits := digitBits(a.Clients)
	for digits := maxWidth / bits; digits >= minWidth/bits; digits-- {
		width := max(digits*bits, minWidth)
		if a.Clients<<bits > 1<<(width-1) {
			break // a sum that is off by a multiple of the prime would pass its checksum
		}
		limit, err := secagg.Limit(min(width, maxBits), a.Clients)
		if err != nil {
			return err
		}
		layout, err := quantize.NewLayout(summed(a.Model, a.Evaluate), a.quantizing(limit, digits))
		if err != nil || layout.Width() == 0 {
			return err
		}
		c.Length = layout.Len()
		params, err := secagg.PlanResidues(c, width)
		if err != nil {
			return err
		}
		// Fewer residues take less time, so more must save something.
		if p.params == nil || params.UploadSize() < p.params.UploadSize()-p.params.UploadSize()/100 {
			p.layout, p.bytes, p.params = layout, layout.Bytes(), params
		}
	}
	return nil
}

// quantizing returns the config of a layout whose residues, if it has any, hold so many digits.
func (a Attempt) quantizing(limit int32, digits int) quantize.Config {
	c := quantize.Config{
		Limit: limit, Ranges: a.Ranges, FixedRange: a.FixedRange, MaxMetrics: a.MaxMetrics, Round: a.Round,
		Freeze: a.Freeze || a.Compact, Only: a.Only, Survey: a.Survey, Peaks: a.Peaks,
	}
	if a.Compact {
		c.Compact = &quantize.Compact{Bits: digitBits(a.Clients), Digits: digits, Crowd: crowd(a.Clients), Seed: uint64(a.Round)}
		c.Precise = append(privacy.Variances(a.Model), a.Precise...) // noise could turn a variance negative
	}
	if valuesIn(a.Model) < smallModel && a.MaxMetrics == 0 {
		c.Expected = a.Expected
	}
	return c
}

// checkResidues holds a layout's digits against the primes of its round. Otherwise the server could
// tell from a client's failure how large its values are.
func checkResidues(layout *quantize.Layout, p *secagg.Params) error {
	if layout.Width() > p.Width() {
		return fmt.Errorf("the layout has residues of %d bits, and the round's primes have %d", layout.Width(), p.Width())
	}
	return nil
}

// Compact reports whether the offer is one of a run with [Settings.Compact]. A private sum that has
// too few values to rotate is not.
func (o *Offer) Compact() bool {
	return o.layout != nil && o.layout.Compact() || o.private != nil && o.private.Rotated()
}

var residues pool.Pool[int64]

// uploadResidues is [Offer.Upload] for a prepared update and a layout with rotated tensors.
func (o *Offer) uploadResidues(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error) {
	values, release := residues.Borrow(o.layout.Len())
	defer release()
	var err error
	if values, err = o.layout.EncodeResidues(values[:0], u, o.round.Params().Modulus); err != nil {
		return dst, err
	}
	return o.mask(dst, c, u.MetricNames(), vector{residues: values})
}
