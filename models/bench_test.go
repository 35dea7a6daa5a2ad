package models

import (
	"bufio"
	"cmp"
	"fmt"
	"math"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/gonum"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/internal/nn/linalg"
)

// Run these with -cpu 1, or gonum uses every core. PYTHON names an interpreter that has PyTorch.

// race takes turns between two contestants, so that both meet the same noise, and reports the
// best time of each. A contestant returns its seconds.
func race(b *testing.B, ours func() float64, rival string, theirs func() float64) {
	we, they := math.Inf(1), math.Inf(1)
	for b.Loop() {
		for range 5 {
			we, they = min(we, ours()), min(they, theirs())
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(1e3*we, "ms")
	b.ReportMetric(1e3*they, "ms-"+rival)
	b.ReportMetric(they/we, "x-faster")
}

// quickest times a short burst of calls, as pytorch/steps.py does.
func quickest(f func()) func() float64 {
	return func() float64 {
		best := math.Inf(1)
		for calls, total := 0, 0.0; calls < 2 || total < 0.02; calls++ {
			start := time.Now()
			f()
			seconds := time.Since(start).Seconds()
			best, total = min(best, seconds), total+seconds
		}
		return best
	}
}

func BenchmarkMatrixProduct(b *testing.B) {
	for _, n := range []int{64, 256, 512} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			x, y, z := slices.Repeat([]float32{0.5}, n*n), slices.Repeat([]float32{3}, n*n), make([]float32, n*n)
			race(b, quickest(func() {
				linalg.Mul(linalg.Dense(z, n, n), linalg.Dense(x, n, n), linalg.Dense(y, n, n))
			}), "gonum", quickest(func() {
				gonum.Implementation{}.Sgemm(blas.NoTrans, blas.NoTrans, n, n, n, 1, x, n, y, n, 0, z, n)
			}))
		})
	}
}

func BenchmarkTrainingStep(b *testing.B) {
	python := cmp.Or(os.Getenv("PYTHON"), "python3")
	for _, name := range Names() {
		m := newModel(b, name)
		for _, size := range []int{m.defaults.BatchSize, 32} {
			b.Run(fmt.Sprintf("%s/batch=%d", name, size), func(b *testing.B) {
				o := m.Defaults()
				o.BatchSize = size
				o.LearningRate = 1e-6 // neither side learns the batch by heart, which would make its gradients denormal
				w := oneBatch(b, m, o)
				race(b, quickest(func() { w.step(0) }), "pytorch", startPyTorch(b, python, name, o))
			})
		}
	}
}

// oneBatch returns a workspace that is ready to train on one full batch.
func oneBatch(t testing.TB, m *Model, o Options) *workspace {
	samples := randomText(o.BatchSize*window + 1)
	if m.kind == datasets.Images {
		samples = randomImages(m.schema, o.BatchSize)
	}
	w, err := m.workspace(m.Init(1), samples, o.BatchSize)
	check(t, err)
	w.start(o)
	return w
}

func startPyTorch(b *testing.B, python, name string, o Options) func() float64 {
	cmd := exec.CommandContext(b.Context(), python, "-B", "pytorch/steps.py", name,
		fmt.Sprint(o.BatchSize), fmt.Sprint(o.LearningRate), fmt.Sprint(o.Momentum), fmt.Sprint(o.ClipNorm))
	cmd.Stderr = os.Stderr
	requests, err := cmd.StdinPipe()
	check(b, err)
	stdout, err := cmd.StdoutPipe()
	check(b, err)
	check(b, cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() })

	replies := bufio.NewReader(stdout)
	burst := func() (seconds float64) {
		fmt.Fprintln(requests)
		if _, err := fmt.Fscanln(replies, &seconds); err != nil {
			b.Skipf("%s did not time a step (%v): set PYTHON to an interpreter that has PyTorch", python, err)
		}
		return seconds
	}
	burst() // waits for the imports
	return burst
}
