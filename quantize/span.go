package quantize

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	spanValues   = 1 << 15
	workerValues = 1 << 17 // less work than this does not pay for waking another core
	batch        = 512     // values converted to float64 at a time
)

// A span is the values [from, to) of one tensor: the unit of work that cores share.
type span struct{ tensor, from, to int }

func appendSpans(spans []span, tensor, values int) []span {
	for from := 0; from < values; from += spanValues {
		spans = append(spans, span{tensor, from, min(from+spanValues, values)})
	}
	return spans
}

// of returns the span's values of t, as a view without a shape.
func (s span) of(t tensor.Tensor) tensor.Tensor {
	size := t.DType.Size()
	return tensor.Tensor{DType: t.DType, Data: t.Data[s.from*size : s.to*size]}
}

// An order says at which end work on the spans begins.
type order bool

const forwards, backwards order = false, true

// eachSpan calls do for every span, on several cores if there is enough work, and waits.
func eachSpan(spans []span, o order, do func(i int, s span)) {
	values := 0
	for _, s := range spans {
		values += s.to - s.from
	}
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < len(spans); i = int(next.Add(1)) - 1 {
			if o == backwards {
				i = len(spans) - 1 - i
			}
			do(i, spans[i])
		}
	}
	var others sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), values/workerValues) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
}
