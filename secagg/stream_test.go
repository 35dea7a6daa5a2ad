package secagg

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
)

func streamOf(c *Client, r *Round, values []int32) *Stream {
	return must(c.Stream(r, func(dst []int32, from int) { copy(dst, values[from:]) }))
}

func TestStreamWritesWhatMaskReturns(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, c := range []Config{{Length: 5}, {Length: 70_001}, {Length: batchValues + 99_999, Bits: 17}} {
		c.Clients, c.MinSurvivors = 2, 2
		f := newFederation(t, c)
		values := f.inputs(random)[0]
		s, got := streamOf(f.clients[0], f.round, values), new(bytes.Buffer)
		s.Prepend([]byte("b"))
		s.Prepend([]byte("a"))
		want := must(f.clients[0].mask([]byte("ab"), f.round, values, s.nonce))
		if n := must(s.WriteTo(got)); !bytes.Equal(got.Bytes(), want) || n != s.Size() || s.Stamp() != must(StampOf(want[2:])) {
			t.Errorf("%+v: wrote %d bytes of %d, and they differ from the %d of Mask", c, n, s.Size(), len(want))
		}
	}
}

type brokenWriter struct{}

func (brokenWriter) Write([]byte) (int, error) { return 0, io.ErrClosedPipe }

func TestStreamNeverMasksTwice(t *testing.T) {
	f := newFederation(t, Config{Length: 5000, Clients: 3})
	for _, first := range []io.Writer{io.Discard, brokenWriter{}} {
		s := streamOf(f.clients[0], f.round, make([]int32, 5000))
		if _, err := s.WriteTo(first); (err == nil) != (first == io.Discard) {
			t.Errorf("writing to %T gave %v", first, err)
		}
		_, err := s.WriteTo(io.Discard)
		refused(t, err, "must not be used twice")
	}
}

func TestStreamThatBreaksOffChangesNoSum(t *testing.T) {
	f := newFederation(t, Config{Length: batchValues + 99_999, Clients: 3, MinSurvivors: 2})
	inputs := f.inputs(rand.New(rand.NewPCG(1, 2)))
	inputs[2][len(inputs[2])-1] = f.round.params.limit + 1
	start := new(bytes.Buffer)
	_, err := streamOf(f.clients[2], f.round, inputs[2]).WriteTo(start)
	refused(t, err, "the limit for 3 clients")

	f.clients = f.clients[:2]
	s := f.serve(t, inputs)
	refused(t, s.Add(start.Bytes()), "truncated")
	f.answer(t, s, 0, 1, 2)
	wantSum(t, s, inputs[:2])
}

func TestSumIsReadInAnyPieces(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	f := newFederation(t, Config{Length: 60_000, Clients: 3, Bits: 16})
	inputs := f.inputs(random)
	s := f.serve(t, inputs)
	f.answer(t, s, 0, 1, 2)
	sum := must(s.Unmask())
	for range 40 {
		from := random.IntN(60_000)
		piece := make([]int32, random.IntN(60_001-from)>>random.IntN(12))
		must(0, sum.Read(piece, from))
		for i, got := range piece {
			if want := inputs[0][from+i] + inputs[1][from+i] + inputs[2][from+i]; got != want {
				t.Fatalf("value %d of a piece from %d is %d, want %d", i, from, got, want)
			}
		}
	}
	refused(t, sum.Read(make([]int32, 2), 59_999), "the sum has 60000 values")
}

func TestPieceWithAFaultIsCorrupt(t *testing.T) {
	f := newFederation(t, Config{Length: 60_000, Clients: 3})
	p, s := f.round.params, must(NewServer(f.round))
	for _, c := range f.clients {
		upload := must(c.Mask(nil, f.round, make([]int32, p.Length)))
		_, masked := p.splitUpload(upload)
		clear(p.grid().row(masked, p.grid().blocks()-1, 0)[:4])
		must(0, s.Add(upload))
	}
	f.answer(t, s, 0, 1, 2)
	sum, piece := must(s.Unmask()), []int32{1}
	if first, last := sum.Read(piece, 0), sum.Read(slices.Clone(piece), p.Length-1); first != nil || piece[0] != 0 || !errors.Is(last, ErrCorrupt) {
		t.Errorf("the first value is %d with error %v, and the last gave %v", piece[0], first, last)
	}
}
