package study

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/plain"
	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// threshold is the paper's, for any number of holders.
const threshold = 3

var errWrong = errors.New("the result is wrong: report this as a bug")

// mib converts to the paper's MB, of which its 5,000 words of 64 bits make 0.038.
func mib(bytes int) float64 { return float64(bytes) / (1 << 20) }

// sharing is one dealer's secret, on its way through all holders to the server.
type sharing struct {
	forwarded             bool
	bits, length, holders int
}

func (t sharing) measure(_ context.Context, a paper.Arithmetic) (Values, error) {
	space, err := a.Space(t.bits, t.length)
	if err != nil {
		return nil, err
	}
	splitter, err := paper.Shamir(space, t.holders, threshold)
	if err != nil {
		return nil, err
	}
	s, secret := paper.TwoLayer(splitter), paper.RandomVectors(space, 1)[0]
	if t.forwarded {
		s = paper.Forwarded(splitter)
	}
	got, c, err := paper.Share(s, secret, nil)
	if err == nil && !bytes.Equal(got.Append(nil), secret.Append(nil)) {
		err = errWrong
	}
	return Values{
		"user_ms": float64(c.User.Time), "user_mib": mib(c.User.Bytes),
		"holder_ms": float64(c.Holder.Time), "holder_mib": mib(c.Holder.Bytes),
		"total_ms":  float64(c.User.Time+c.Server.Time) + float64(t.holders)*float64(c.Holder.Time),
		"total_mib": mib(c.Server.Bytes), // every byte passes the server once
	}, err
}

// masking is one user's encoding and masking, without the sharing of its key.
type masking paper.MaskConfig

func (t masking) measure(_ context.Context, a paper.Arithmetic) (Values, error) {
	mask, err := a.Mask(paper.MaskConfig(t))
	if err != nil {
		return nil, err
	}
	input, key := inputs(mask.Config(), 1, 1)[0], paper.RandomVectors(mask.Keys(), 1)[0]
	watch := stopwatch.CPU()
	masked, err := mask.Hide(nil, input, key, 1)
	if err != nil {
		return nil, err
	}
	v := Values{"user_ms": float64(watch.Elapsed()), "user_mib": mib(len(masked)), "noise_bits": mask.Noise()}
	if m, ok := mask.(*plain.Mask); ok { // the kernels have no such step
		watch = stopwatch.CPU()
		if _, err := m.Encode(input); err != nil {
			return nil, err
		}
		v["encode_ms"] = float64(watch.Elapsed())
	}

	total := mask.Total()
	if err := total.Add(masked); err != nil {
		return nil, err
	}
	got, err := total.Unmask(key, 1)
	if err == nil && !slices.Equal(got, input) {
		err = errWrong
	}
	return v, err
}

// plaintext is masking in the paper's table of widths, which has its own figures for 32 bits.
type plaintext masking

func (t plaintext) measure(ctx context.Context, a paper.Arithmetic) (Values, error) {
	return masking(t).measure(ctx, a)
}

// inputs returns count random vectors, of which the sum of any terms fits.
func inputs(c paper.MaskConfig, count, terms int) [][]int32 {
	rng, limit := rand.New(rand.NewPCG(1, 2)), int64(1)<<(c.Bits-2)/int64(terms)
	vectors := make([][]int32, count)
	for i := range vectors {
		vectors[i] = make([]int32, c.Length)
		for j := range vectors[i] {
			vectors[i][j] = int32(rng.Int64N(2*limit+1) - limit)
		}
	}
	return vectors
}
