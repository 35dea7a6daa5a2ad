// Package twolayer is TLSS as the paper's section 4 prints it. The dealer gives the server every
// holder's share minus a pad, which that holder can compute too, so nothing is forwarded.
// Package secagg/tlss is the same idea with fewer uploads, and with checks on the answers.
package twolayer

import "github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"

type sharing struct{ paper.Splitter }

// New returns the sharing that has s as its first layer.
func New(s paper.Splitter) paper.Sharing { return sharing{s} }

func (s sharing) Deal(secret paper.Vector, seeds []paper.Seed) []byte {
	dealt := make([]byte, 0, s.Holders()*s.Shares().Size())
	pad := s.Shares().Zero()
	for m, share := range s.Split(secret) {
		pad.Draw(seeds[m])
		share.Sub(pad)
		dealt = share.Append(dealt)
	}
	return dealt
}

func (s sharing) Answer(_ []byte, seeds []paper.Seed) ([]byte, error) {
	sum, pad := s.Shares().Zero(), s.Shares().Zero()
	for _, seed := range seeds {
		pad.Draw(seed)
		sum.Add(pad)
	}
	return sum.Append(nil), nil
}

type collector struct {
	sharing
	sums    []paper.Vector // for each holder
	scratch paper.Vector
}

func (s sharing) Collector() paper.Collector {
	c := collector{s, make([]paper.Vector, s.Holders()), s.Shares().Zero()}
	for m := range c.sums {
		c.sums[m] = s.Shares().Zero()
	}
	return c
}

func (c collector) Add(dealt []byte) error {
	size := c.Shares().Size()
	if err := paper.CheckSize(dealt, c.Holders()*size); err != nil {
		return err
	}
	for m, sum := range c.sums {
		if err := c.scratch.Parse(dealt[m*size:][:size]); err != nil {
			return err
		}
		sum.Add(c.scratch)
	}
	return nil
}

func (collector) Relay(int) []byte { return nil }

func (c collector) Secret(answers [][]byte) (paper.Vector, error) {
	shares, err := paper.ParseAnswers(c.Shares(), answers)
	if err != nil {
		return nil, err
	}
	for m, share := range shares {
		if share != nil {
			share.Add(c.sums[m])
		}
	}
	return c.Join(shares)
}
