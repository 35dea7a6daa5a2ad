package paper

type twoLayer struct{ Splitter }

// TwoLayer returns TLSS as the paper's section 4 prints it, with s as its first layer. The dealer
// gives the server every holder's share minus a pad, which that holder can compute too, so nothing
// is forwarded. Package secagg/tlss is the same idea with fewer uploads, and with checks on the
// answers.
func TwoLayer(s Splitter) Sharing { return twoLayer{s} }

func (s twoLayer) Deal(secret Vector, seeds []Seed) []byte {
	dealt := make([]byte, 0, s.Holders()*s.Shares().Size())
	pad := s.Shares().Zero()
	for m, share := range s.Split(secret) {
		pad.Draw(seeds[m])
		share.Sub(pad)
		dealt = share.Append(dealt)
	}
	return dealt
}

func (s twoLayer) Answer(_ []byte, seeds []Seed) ([]byte, error) {
	sum, pad := s.Shares().Zero(), s.Shares().Zero()
	for _, seed := range seeds {
		pad.Draw(seed)
		sum.Add(pad)
	}
	return sum.Append(nil), nil
}

type twoLayerCollector struct {
	twoLayer
	sums    []Vector // for each holder
	scratch Vector
}

func (s twoLayer) Collector() Collector {
	c := twoLayerCollector{s, make([]Vector, s.Holders()), s.Shares().Zero()}
	for m := range c.sums {
		c.sums[m] = s.Shares().Zero()
	}
	return c
}

func (c twoLayerCollector) Add(dealt []byte) error {
	size := c.Shares().Size()
	if err := CheckSize(dealt, c.Holders()*size); err != nil {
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

func (twoLayerCollector) Relay(int) []byte { return nil }

func (c twoLayerCollector) Secret(answers [][]byte) (Vector, error) {
	shares, err := parseAnswers(c.Shares(), answers)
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
