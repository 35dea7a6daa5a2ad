package bench

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"runtime"
	"slices"
	"time"

	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/internal/stopwatch"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A trial is one thing to time, and the conditions to time it under.
type trial struct {
	best    *stopwatch.Milliseconds
	level   cpu.Level
	threads int // 0 for one thread and CPU time; otherwise wall time counts
	run     func() error
}

// timeClient fills in the client's times, and those that they are to be compared with. The trials
// take turns, so that a change in the machine's load touches them all.
func (f *federation) timeClient(ctx context.Context, r *Report) error {
	server, err := f.rules.begin(f.attempt)
	if err != nil {
		return err
	}
	hash := modelHash(f.attempt)
	offer, err := f.send(0, server.Offer(), hash)
	if err != nil {
		return err
	}
	var vector []int32
	words := make([]uint32, r.Length)
	send := func() (err error) { _, err = f.send(0, server.Offer(), hash); return err }
	quantize := func() (err error) { vector, err = offer.Vector(vector[:0], f.updates.of(0)); return err }

	level := cpu.Active()
	trials := []trial{
		{&r.Client, level, 0, send},
		{&r.ClientPortable, cpu.Portable, 0, send},
		{&r.ModelHash, level, 0, func() error { hash = modelHash(f.attempt); return nil }},
		{&r.AESPass, level, 0, func() error { return aesPass(words) }},
	}
	if !f.rotated() {
		trials = append(trials, trial{&r.Quantize, level, 0, quantize})
	}
	if cpu.Best() >= cpu.AVX2 {
		trials = append(trials, trial{&r.ClientAVX2, cpu.AVX2, 0, send})
	}
	if runtime.NumCPU() >= 2 {
		trials = append(trials, trial{&r.ClientOneThread, level, 1, send}, trial{&r.ClientTwoThreads, level, 2, send})
	}
	return stopwatch.Repeat(ctx, 1, 3, time.Second, func() error {
		for _, t := range trials {
			if err := t.measure(ctx); err != nil {
				return err
			}
		}
		return nil
	})
}

// measure runs the trial at least twice, since the first run finds the caches full of another
// trial's data, and the other core asleep.
func (t trial) measure(ctx context.Context) error {
	defer cpu.Use(t.level)()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(max(1, t.threads)))
	start := stopwatch.CPU
	if t.threads > 0 {
		start = stopwatch.Wall
	}
	return stopwatch.Repeat(ctx, 2, 16, 80*time.Millisecond, func() error {
		watch := start()
		err := t.run()
		t.best.KeepBest(watch.Elapsed())
		return err
	})
}

// aesPass adds an AES-128-CTR key stream to words: the least that any masking must do.
func aesPass(words []uint32) error {
	var key, iv [aes.BlockSize]byte // it hides nothing
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return err
	}
	stream := cipher.NewCTR(block, iv[:])
	pad := make([]uint32, 2048)
	padBytes := tensor.New("", nil, pad).Data
	for part := range slices.Chunk(words, len(pad)) {
		stream.XORKeyStream(padBytes[:4*len(part)], padBytes[:4*len(part)])
		for i, p := range pad[:len(part)] {
			part[i] += p
		}
	}
	return nil
}
