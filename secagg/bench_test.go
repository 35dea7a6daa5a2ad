package secagg

import (
	"fmt"
	"slices"
	"testing"
)

func BenchmarkRound(b *testing.B) {
	for _, c := range []Config{
		{Length: 817872, Clients: 100},
		{Length: 817872, Clients: 100, Bits: 24},
		{Length: 19166, Clients: 20},
		{Length: 100, Clients: 100},
	} {
		f := newFederation(b, c)
		values := make([]int32, c.Length)
		upload := must(f.clients[0].Mask(nil, f.round, values))
		server := f.serve(b, slices.Repeat([][]int32{values}, c.Clients))
		request := must(ParseRequest(must(server.Request())))
		f.answer(b, server, upTo(5)...)
		total := newTotal(f.round.params)
		b.Log(f.round.params, len(upload))
		for _, step := range []struct {
			name string
			run  func()
		}{
			{"NewServer", func() { must(NewServer(f.round)) }},
			{"ParseRound", func() { must(ParseRound(f.round.encoded)) }},
			{"Mask", func() { must(f.clients[0].Mask(upload[:0], f.round, values)) }},
			{"Add", func() { _ = f.round.params.validate(upload); total.add(upload) }},
			{"Answer", func() { must(f.decryptors[0].Answer(request)) }},
			{"Sum", func() { _, _, _ = server.Sum() }},
		} {
			b.Run(fmt.Sprintf("%dx%d-bit/%s", c.Length, f.round.params.Bits, step.name), func(b *testing.B) {
				b.ReportAllocs()
				best := 1e18
				for b.Loop() {
					start := b.Elapsed()
					step.run()
					best = min(best, float64(b.Elapsed()-start))
				}
				b.ReportMetric(best/1e3, "best-µs")
			})
		}
	}
}
