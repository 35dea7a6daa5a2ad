// Package cpu picks the instruction set that the vector kernels use. Every
// level gives the same results, so the level may change at any moment.
package cpu

import (
	"os"
	"strings"
	"sync/atomic"
)

// A Level is a set of instructions. Each includes the ones before it.
type Level int

const (
	// Portable is plain Go.
	Portable Level = iota
	// AVX2 includes FMA, F16C and BMI2.
	AVX2
	// AVX512 means F, DQ, BW, VL, VBMI and IFMA.
	AVX512
)

// String returns the level's name, as NFSA_KERNEL takes it.
func (l Level) String() string {
	switch l {
	case AVX2:
		return "avx2"
	case AVX512:
		return "avx512-ifma"
	default:
		return "portable"
	}
}

var (
	best   = detect()
	active atomic.Int32
)

func init() { Use(named(os.Getenv("NFSA_KERNEL"))) }

// named returns the level with that name, or the best one for any other text.
func named(name string) Level {
	switch strings.ToLower(strings.TrimSpace(name)) {
	case Portable.String():
		return Portable
	case AVX2.String():
		return AVX2
	default:
		return best
	}
}

// Best returns the highest level that this processor and this build support.
func Best() Level { return best }

// Active returns the level in use: Best, unless NFSA_KERNEL or Use lowered it.
func Active() Level { return Level(active.Load()) }

// Use makes l, or Best if that is lower, the level of the whole process until
// restore is called. It is for tests and benchmarks.
func Use(l Level) (restore func()) {
	previous := active.Swap(int32(max(Portable, min(l, best))))
	return func() { active.Store(previous) }
}
