package main

import (
	"context"
	"errors"
	"fmt"
)

// programBytes is the memory that a process may take whatever its model.
const programBytes = 150e6

// checkModel holds a large model to its bounds, and to those on its growth from a tenth of its size.
func (b bench) checkModel(ctx context.Context, l load) error {
	tenth := l
	tenth.values /= 10
	small, err := b.run(ctx, tenth)
	if err != nil {
		return err
	}
	large, err := b.run(ctx, l)
	if err != nil {
		return err
	}
	return errors.Join(
		b.checkSize(l, large),
		b.bound("the server's memory, over that at a tenth", float64(large.peak)/float64(small.peak), 10),
		b.bound("a client's memory, over that at a tenth", float64(large.clientPeak)/float64(small.clientPeak), 10),
		b.bound("CPU time outside the kernel, over that at a tenth", large.work.Seconds()/small.work.Seconds(), 10),
		b.bound("a round's time, over that at a tenth", large.roundSeconds()/small.roundSeconds(), 10*timeNoise),
	)
}

// timeNoise is by how much single runs vary.
const timeNoise = 1.3

func (b bench) checkSize(l load, o outcome) error {
	size := float64(l.modelBytes())
	first, later := float64(o.rounds[0].UploadBytes), float64(o.rounds[1].UploadBytes)
	errs := []error{
		b.bound("first uploads over later ones", first/later, 1.2),
		b.bound("a client's memory beyond 150 MB, over the model", (float64(o.clientPeak)-programBytes)/size, 2.5),
	}
	if l.half { // its sum is as long as a float32's
		size *= 2
		errs = append(errs, b.bound("an upload over the model", max(first, later)/float64(l.clients*l.modelBytes()), 1.2))
	}
	return errors.Join(append(errs, b.bound("the server's memory beyond 150 MB, over the model as float32", (float64(o.peak)-programBytes)/size, 3.5))...)
}

// checkCohorts bounds what a larger cohort adds to the server's peak memory.
func (b bench) checkCohorts(ctx context.Context, l load, moreClients int, most float64) error {
	few, err := b.run(ctx, l)
	if err != nil {
		return err
	}
	l.clients = moreClients
	many, err := b.run(ctx, l)
	if err != nil {
		return err
	}
	return b.bound("peak memory over that with the smaller cohort", float64(many.peak)/float64(few.peak), most)
}

// checkRounds bounds the growth of the server's heap and goroutines from the middle fifth of a run
// to the last. The heap grows at first, until the status page holds its 256 rounds.
func (b bench) checkRounds(ctx context.Context, l load, most float64) error {
	l.sampled = true
	o, err := b.run(ctx, l)
	if err != nil {
		return err
	}
	return b.checkFlat(o.samples[:l.rounds-spareRounds], most) // after that, clients that leave stay away
}

func (b bench) checkFlat(samples []sample, most float64) error {
	var fifths [5]sample
	for i := range fifths {
		from, to := i*len(samples)/len(fifths), (i+1)*len(samples)/len(fifths)
		fifths[i] = floor(samples[from:to])
		fmt.Fprintf(b.out, "  rounds %3d to %3d: live heap %.2f MB, %.0f goroutines\n", from+1, to, fifths[i].heap/1e6, fifths[i].goroutines)
	}
	return errors.Join(
		b.bound("live heap, last fifth over middle", fifths[4].heap/fifths[2].heap, most),
		b.bound("goroutines, last fifth over middle", fifths[4].goroutines/fifths[2].goroutines, most),
	)
}

// floor returns the least of each figure. Uploads in flight come and go above it, and a leak lifts it.
func floor(samples []sample) sample {
	least := samples[0]
	for _, s := range samples {
		least = sample{min(least.heap, s.heap), min(least.goroutines, s.goroutines)}
	}
	return least
}

func (b bench) bound(what string, ratio, most float64) error {
	fmt.Fprintf(b.out, "  %s: %.2f (bound %g)\n", what, ratio, most)
	if ratio <= most {
		return nil
	}
	return fmt.Errorf("%s is %.2f, and the bound is %g", what, ratio, most)
}
