package bench

import (
	"context"
	"runtime"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/stopwatch"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// An outcome is what one round cost, and whether it was right.
type outcome struct {
	params                      *secagg.Params
	exact                       bool
	off                         distance
	result                      stage.Result           // without its tensors
	client, add                 stopwatch.Milliseconds // means over the survivors
	server, decryptor           stopwatch.Milliseconds
	uploadBytes, decryptorBytes int
}

// round runs a whole round. The server adds each upload as soon as its client has made it.
func (f *federation) round(ctx context.Context) (o outcome, err error) {
	runtime.GC() // of what earlier measurements left
	watch := stopwatch.CPU()
	server, err := f.rules.begin(f.attempt)
	o.server += watch.Elapsed()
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
	watch = stopwatch.CPU()
	result, err := server.Finish()
	o.server += watch.Elapsed()
	if err != nil {
		return o, err
	}
	mean, err := tensor.Values[float32](result.Tensors[0])
	if err != nil {
		return o, err
	}
	o.off, o.result = f.updates.distance(mean, len(f.survivors)), result
	if o.result.Tensors = nil; f.rotated() {
		o.exact = f.judgeRotated(result, o.off)
		return o, nil
	}
	got, err := server.Sum()
	o.exact = slices.Equal(got, want)
	return o, err
}

// collect has the server add every survivor's upload, and returns the sum of their vectors, added
// in the clear, unless they are rotated.
func (f *federation) collect(ctx context.Context, server summer, o *outcome) (sum []int32, err error) {
	hash := modelHash(f.attempt)
	var vector []int32
	var sending, adding stopwatch.Milliseconds
	for client := range f.survivors {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		watch := stopwatch.CPU()
		offer, err := f.send(client, server.Offer(), hash)
		sending += watch.Elapsed()
		if err != nil {
			return nil, err
		}
		watch = stopwatch.CPU()
		err = server.Add(f.upload)
		adding += watch.Elapsed()
		if err != nil {
			return nil, err
		}

		if o.params, o.uploadBytes = offer.Round().Params(), len(f.upload); f.rotated() {
			continue
		}
		if vector, err = offer.Vector(vector[:0], f.updates.of(client)); err != nil {
			return nil, err
		}
		if sum == nil {
			sum = make([]int32, len(vector))
		}
		for i, x := range vector {
			sum[i] += x
		}
	}
	o.server += adding
	survivors := stopwatch.Milliseconds(len(f.survivors))
	o.client, o.add = sending/survivors, adding/survivors
	return sum, nil
}

// ask has every decryptor answer.
func (f *federation) ask(server summer, o *outcome) error {
	watch := stopwatch.CPU()
	request, err := server.Request()
	o.server += watch.Elapsed()
	if err != nil {
		return err
	}
	for member, d := range f.decryptors {
		watch = stopwatch.CPU()
		answer, err := f.rules.answer(member, d, request)
		if err != nil {
			return err
		}
		o.decryptor.KeepBest(watch.Elapsed())
		o.decryptorBytes = len(request) + len(answer)

		watch = stopwatch.CPU()
		err = server.AddAnswer(d.PublicKey(), answer)
		o.server += watch.Elapsed()
		if err != nil {
			return err
		}
	}
	return nil
}
