package study

import (
	"context"
	"math/bits"
	"slices"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

const (
	decryptors = 5
	// So many users really mask. Their uploads are repeated to make up the cohort, of which the
	// server and the decryptors do all the work.
	distinctUsers = 2
)

// round is a whole round of NFSA, or of OPA if it has no packing.
type round struct{ length, packing, users int }

func (t round) measure(ctx context.Context, a paper.Arithmetic) (Values, error) {
	build := paper.NFSA
	if t.packing == 1 {
		build = paper.OPA
	}
	p, err := build(a, usual(t.length, t.packing), decryptors, threshold)
	if err != nil {
		return nil, err
	}
	return runRound(ctx, p, t.users)
}

// packedRound is a round of NFSA with packed sharing under TLSS, on secagg's usual ring.
type packedRound struct{ length, users, decryptors, parts int }

func (t packedRound) measure(ctx context.Context, a paper.Arithmetic) (Values, error) {
	mask, err := a.Mask(paper.MaskConfig{Length: t.length, Bits: 32, Packing: 3, DeltaBits: bits.Len(uint(t.users))})
	if err != nil {
		return nil, err
	}
	needed := t.decryptors/2 + t.parts
	splitter, err := paper.Packed(mask.Keys(), t.decryptors, needed, t.parts)
	if err != nil {
		return nil, err
	}
	v, err := runRound(ctx, paper.Protocol{Mask: mask, Sharing: paper.TwoLayer(splitter)}, t.users)
	if err != nil {
		return nil, err
	}
	v["answers_needed"] = float64(needed)
	return v, nil
}

func runRound(ctx context.Context, p paper.Protocol, users int) (Values, error) {
	r := paper.Round{Number: 1, Inputs: inputs(p.Mask.Config(), distinctUsers, users)}
	want := make([]int32, p.Mask.Config().Length)
	for i := range users {
		r.Survivors = append(r.Survivors, i%distinctUsers)
		for j, x := range r.Inputs[i%distinctUsers] {
			want[j] += x
		}
	}
	got, costs, err := p.Run(ctx, r)
	if err == nil && !slices.Equal(got, want) {
		err = errWrong
	}
	return roundValues(costs), err
}

func roundValues(c paper.Costs) Values {
	return Values{
		"user_ms": float64(c.User.Time), "user_mib": mib(c.User.Bytes),
		"decryptor_ms": float64(c.Holder.Time), "decryptor_mib": mib(c.Holder.Bytes),
		"server_ms": float64(c.Server.Time), "server_mib": mib(c.Server.Bytes),
	}
}

// shippedRound is a round as the runtime does it, from floats to floats, with every user distinct.
type shippedRound struct{ length, users, decryptors, threshold, parts int }

func (t shippedRound) measure(ctx context.Context, _ paper.Arithmetic) (Values, error) {
	updates, err := bench.MakeUpdates(t.length, t.users)
	if err != nil {
		return nil, err
	}
	r, err := bench.Round(ctx, updates, bench.Config{Bits: 32, Decryptors: t.decryptors, Threshold: t.threshold, Packing: t.parts})
	if err == nil && !r.Exact {
		err = bench.ErrWrongSum
	}
	v := roundValues(paper.Costs{
		User:   paper.Cost{Time: r.ClientMean, Bytes: r.UploadBytes},
		Holder: paper.Cost{Time: r.Decryptor, Bytes: r.DecryptorBytes},
		Server: paper.Cost{Time: r.Server, Bytes: t.users*r.UploadBytes + t.decryptors*r.DecryptorBytes},
	})
	v["answers_needed"] = float64(r.Threshold)
	return v, err
}
