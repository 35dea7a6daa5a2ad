package bench

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/nfsa-fl/nfsa/internal/stage"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

// An outcome is what one round cost, and whether it was right.
type outcome struct {
	params                      *secagg.Params
	exact                       bool
	maxError                    float64
	server, add, decryptor      Milliseconds
	uploadBytes, decryptorBytes int
}

// round runs a whole round. The server adds each upload as soon as its client has made it.
func (f *federation) round(ctx context.Context) (o outcome, err error) {
	start := time.Now()
	server, err := stage.NewServer(f.attempt)
	o.server += since(start)
	if err != nil {
		return o, err
	}
	want, err := f.collect(ctx, server, &o)
	if err != nil {
		return o, err
	}
	if err := f.ask(server, &o); err != nil {
		return o, err
	}
	start = time.Now()
	result, err := server.Finish()
	o.server += since(start)
	if err != nil {
		return o, err
	}
	got, err := server.Sum()
	if err != nil {
		return o, err
	}
	o.exact = slices.Equal(got, want)
	o.maxError, err = f.maxError(result.Tensors[0])
	return o, err
}

// collect has the server add every survivor's upload, and returns the sum of their vectors, added
// in the clear.
func (f *federation) collect(ctx context.Context, server *stage.Server, o *outcome) (sum []int32, err error) {
	hash := stage.Hash(f.attempt.Model)
	var vector []int32
	var adding Milliseconds
	for client := range f.survivors {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		offer, err := f.send(client, server.Offer(), hash)
		if err != nil {
			return nil, err
		}
		start := time.Now()
		err = server.Add(f.upload)
		adding += since(start)
		if err != nil {
			return nil, err
		}

		if vector, err = offer.Vector(vector[:0], f.update(client)); err != nil {
			return nil, err
		}
		if sum == nil {
			sum, o.params, o.uploadBytes = make([]int32, len(vector)), offer.Round().Params(), len(f.upload)
		}
		for i, x := range vector {
			sum[i] += x
		}
	}
	o.server += adding
	o.add = adding / Milliseconds(len(f.survivors))
	return sum, nil
}

// ask has every decryptor answer.
func (f *federation) ask(server *stage.Server, o *outcome) error {
	start := time.Now()
	request, err := server.Request()
	o.server += since(start)
	if err != nil {
		return err
	}
	for _, d := range f.decryptors {
		start = time.Now()
		parsed, err := secagg.ParseRequest(request)
		if err != nil {
			return err
		}
		answer, err := d.Answer(parsed)
		if err != nil {
			return err
		}
		o.decryptor.keepBest(since(start))
		o.decryptorBytes = len(request) + len(answer)

		start = time.Now()
		err = server.AddAnswer(d.PublicKey(), answer)
		o.server += since(start)
		if err != nil {
			return err
		}
	}
	return nil
}

// maxError returns the largest distance of mean from the survivors' weighted mean in float64.
func (f *federation) maxError(mean tensor.Tensor) (float64, error) {
	values, err := tensor.Values[float32](mean)
	if err != nil {
		return 0, err
	}
	var weights [variants]float64
	var total, worst float64
	for client := range f.survivors {
		weights[client%variants] += weight(client)
		total += weight(client)
	}
	for i, got := range values {
		var sum float64
		for v, w := range weights {
			sum += w * float64(f.trained[v][i])
		}
		worst = max(worst, math.Abs(float64(got)-sum/total))
	}
	return worst, nil
}
