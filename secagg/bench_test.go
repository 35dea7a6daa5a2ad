package secagg

import (
	"fmt"
	"testing"
)

func BenchmarkRound(b *testing.B) {
	for _, c := range []Config{
		{Length: 817872, Clients: 100},
		{Length: 817872, Clients: 100, Bits: 24},
		{Length: 19166, Clients: 20},
		{Length: 100, Clients: 100},
	} {
		p, values := must(Plan(c)), make([]int32, c.Length)
		b.Run(fmt.Sprintf("%dx%d-bit", c.Length, p.Bits), func(b *testing.B) {
			benchmarkRound(b, p, func(c *Client, dst []byte, r *Round) ([]byte, error) { return c.Mask(dst, r, values) }, (*Server).Sum)
		})
	}
}

func BenchmarkResidues(b *testing.B) {
	for _, shape := range []struct{ length, width int }{{138000, 48}, {165000, 40}} {
		p, residues := must(PlanResidues(Config{Length: shape.length, Clients: 100}, shape.width)), make([]int64, shape.length)
		b.Run(fmt.Sprintf("%dx%d-bit", shape.length, shape.width), func(b *testing.B) {
			benchmarkRound(b, p, func(c *Client, dst []byte, r *Round) ([]byte, error) { return c.MaskResidues(dst, r, residues) }, (*Server).SumResidues)
		})
	}
}

func benchmarkRound[T any](b *testing.B, p *Params, mask func(*Client, []byte, *Round) ([]byte, error), sum func(*Server) ([]T, []PublicKey, error)) {
	f := federationOf(p)
	var uploads [][]byte
	for _, c := range f.clients {
		uploads = append(uploads, must(mask(c, nil, f.round)))
	}
	addAll := func() *Server {
		s := must(NewServer(f.round))
		for _, upload := range uploads {
			must(0, s.Add(upload))
		}
		return s
	}
	server, buffer := addAll(), make([]byte, 0, p.UploadSize())
	request := must(ParseRequest(must(server.Request())))
	f.answer(b, server, upTo(5)...)
	b.Log(p, p.UploadSize())
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"ParseRound", func() { must(ParseRound(f.round.encoded)) }},
		{"Mask", func() { must(mask(f.clients[0], buffer, f.round)) }},
		{"FreshClient", func() { must(mask(must(NewClient()), buffer, f.round)) }},
		{"AddAll", func() { addAll() }},
		{"Answer", func() { must(f.decryptors[0].Answer(request)) }},
		{"Sum", func() { _, _, err := sum(server); must(0, err) }},
	} {
		b.Run(step.name, func(b *testing.B) {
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
