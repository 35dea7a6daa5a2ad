//go:build linux || darwin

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

	"golang.org/x/sys/unix"
	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/gonum"

	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/models/internal/nn/linalg"
)

// Run these with -cpu 1. They count CPU time. PYTHON names an interpreter that has PyTorch.

func BenchmarkMatrixProduct(b *testing.B) {
	for level := cpu.Portable + 1; level <= cpu.Best(); level++ {
		for _, n := range []int{64, 256, 512} {
			b.Run(fmt.Sprintf("%s/%d", level, n), func(b *testing.B) {
				defer cpu.Use(level)()
				x, y, z := slices.Repeat([]float32{0.5}, n*n), slices.Repeat([]float32{3}, n*n), make([]float32, n*n)
				race(b, quickest(func() {
					linalg.Mul(linalg.Dense(z, n, n), linalg.Dense(x, n, n), linalg.Dense(y, n, n))
				}), "gonum", quickest(func() {
					gonum.Implementation{}.Sgemm(blas.NoTrans, blas.NoTrans, n, n, n, 1, x, n, y, n, 0, z, n)
				}))
			})
		}
	}
}

func BenchmarkTrainingStep(b *testing.B) {
	pytorch := startPyTorch(b)
	for _, name := range Names() {
		m := newModel(b, name)
		for _, size := range []int{m.defaults.BatchSize, 64} {
			b.Run(fmt.Sprintf("%s/batch=%d", name, size), func(b *testing.B) {
				o := m.Defaults()
				o.BatchSize = size
				o.LearningRate = 1e-6 // neither side learns the batch by heart, which would make its gradients denormal
				w := oneBatch(b, m, o)
				race(b, quickest(func() { w.step(0) }), "pytorch", func() float64 { return pytorch(b, name, o) })
			})
		}
	}
}

// race takes turns between two contestants, so that both meet the same noise, and reports the
// best time of each. A contestant returns its seconds.
func race(b *testing.B, ours func() float64, rival string, theirs func() float64) {
	we, they := math.Inf(1), math.Inf(1)
	for b.Loop() {
		we, they = min(we, ours()), min(they, theirs())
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
		for calls, total := 0, 0.0; calls < 2 || total < 0.05; calls++ {
			start := cpuTime()
			f()
			seconds := (cpuTime() - start).Seconds()
			best, total = min(best, seconds), total+seconds
		}
		return best
	}
}

func cpuTime() time.Duration {
	var t unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t); err != nil {
		panic(err)
	}
	return time.Duration(t.Nano())
}

// startPyTorch returns a function that has pytorch/steps.py time a burst of steps.
func startPyTorch(b *testing.B) func(b *testing.B, name string, o Options) float64 {
	python := cmp.Or(os.Getenv("PYTHON"), "python3")
	cmd := exec.CommandContext(b.Context(), python, "-B", "pytorch/steps.py")
	cmd.Stderr = os.Stderr
	requests, err := cmd.StdinPipe()
	check(b, err)
	stdout, err := cmd.StdoutPipe()
	check(b, err)
	if err := cmd.Start(); err != nil {
		b.Skipf("%v: set PYTHON to an interpreter that has PyTorch", err)
	}
	b.Cleanup(func() { _ = cmd.Wait() })

	replies := bufio.NewReader(stdout)
	return func(b *testing.B, name string, o Options) (seconds float64) {
		fmt.Fprintln(requests, name, o.BatchSize, o.LearningRate, o.Momentum, o.ClipNorm)
		if _, err := fmt.Fscanln(replies, &seconds); err != nil {
			b.Skipf("%s did not time a step (%v): set PYTHON to an interpreter that has PyTorch", python, err)
		}
		return seconds
	}
}
