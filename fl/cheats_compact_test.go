package fl_test

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

// compactPlot returns a round that rotates the backbone into residues of 32 bits, and whose other slots
// have so many bits.
func (c *cheater) compactPlot(bits int) *plot {
	p := c.plot(1)
	p.layout = must(quantize.NewLayout(p.model, quantize.Config{
		Limit: must(secagg.Limit(bits, len(sites))), Compact: &quantize.Compact{Bits: 8, Digits: 4, Crowd: 5},
		Ranges: quantize.Ranges{"w": {Bound: 1}, "backbone": {Bound: 1, Rotated: true}},
	}))
	layout := p.layout.Bytes()
	terms := slices.Concat([]byte{1, 0, 1, 0, 0, 0, 0, 0, 0, 0}, binary.LittleEndian.AppendUint32(nil, uint32(len(layout))), layout)
	context := sha256.Sum256(slices.Concat([]byte("nfsa stage context v1\x00"), p.hash[:], terms))

	config := p.round.Params().Config()
	config.Length, config.Bits = p.layout.Len(), 0
	round := slices.Clone(must(secagg.NewRound(must(secagg.PlanResidues(config, 32)), p.round.Committee(), context)).Bytes())
	round[10] = byte(bits)
	p.round = must(secagg.ParseRound(round))
	var seats []byte
	if c.chartered {
		seats = p.task.Offer[:5+96*len(p.seats)]
	}
	p.task.Offer = slices.Concat(seats, terms, round)
	return p
}

// At 4 bits a site's limit is 1, so a wide number goes up bit by bit, and each bit has a sum of its own.
func TestCheatWithNarrowSlotsBesideResidues(t *testing.T) {
	counts := []int{256, 64, 16, 4, 1}
	cheat(t, func(c *cheater) {
		c.backbone = fl.Parameters{tensor.Zeros("backbone", tensor.Float32, []int{16, 16})}
		c.terms.Model = charter.ModelOf(append(zeros(4), c.backbone...))
		c.terms.Aggregation.Bits, c.terms.Aggregation.Compact = 0, true
		if c.charter = must(charter.New(c.terms)); c.chartered {
			c.impostor.charter = c.digest()
		}
		for i, name := range sites {
			c.trainers[name] = stepper(0).after(func(u *fl.Update) { u.NumExamples, u.Metrics = counts[i], nil })
		}
		p := c.compactPlot(4)
		if c.chartered {
			wantText(c.t, c.train(p, victim), term("aggregation.bits"), "the round has 4")
			wantText(c.t, c.train(c.compactPlot(31), victim), term("aggregation.bits"))
			c.trainAll(c.compactPlot(32), victim)
			return
		}
		c.trainAll(p, sites...)
		sum, _ := c.open(p, sites, committee...)
		var read []int
		for i, digit := range sum[:41] { // the weight's, from 2^40 down
			if digit != 0 {
				read = append(read, int(digit)<<(40-i))
			}
		}
		if !slices.Equal(read, counts) {
			c.t.Errorf("the sum gives the numbers of examples %v", read)
		}
	})
}
