package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	decryptors = 5
	runTimeout = 20 * time.Minute
	// Thousands of nodes share the cores and the kernel's socket memory, and on a busy machine some
	// go unheard for longer than the default minute.
	idleTimeout = "10m"
)

// A load is one run of the server.
type load struct {
	clients, values, rounds int
	dropPercent             int  // of the clients, who hang up in each round once they have its task
	sampled                 bool // the server's heap and goroutines are read in each round
	half                    bool // the model is bfloat16, and not float32
	apart                   bool // each client is a process of its own
	twins                   bool // in the one round, all clients send the same update, which lies in memory once
	chartered               bool // every node has an identity and a ledger, and holds the server to a charter
}

func (l load) dtype() tensor.DType {
	if l.half {
		return tensor.BFloat16
	}
	return tensor.Float32
}

func (l load) modelBytes() int { return l.values * l.dtype().Size() }

func (l load) firstModel() fl.Parameters {
	return fl.Parameters{tensor.Zeros("w", l.dtype(), []int{l.values})}
}

// An outcome is what a load has cost.
type outcome struct {
	peak, clientPeak int64    // resident bytes
	samples          []sample // by round
	rounds           []fl.Report
	work             time.Duration // of the server and of clients that are apart, outside the kernel
}

// run plays l, checks its result and prints its cost.
func (b bench) run(ctx context.Context, l load) (outcome, error) {
	dir, err := os.MkdirTemp("", "nfsa-scale-")
	if err != nil {
		return outcome{}, err
	}
	defer os.RemoveAll(dir)
	first, out := filepath.Join(dir, "first.safetensors"), filepath.Join(dir, "run")
	if err := tensor.Save(first, l.firstModel()); err != nil {
		return outcome{}, err
	}

	ctx, cancel := context.WithTimeout(ctx, runTimeout)
	defer cancel()
	terms := []string{"--init", first, "--rounds", fmt.Sprint(l.rounds), "--decryptors", fmt.Sprint(decryptors), "--min-survivors", fmt.Sprint(min(l.clients, 3))}
	var files study
	if l.chartered {
		files = study(dir)
		if err := b.agree(ctx, files, l.clients, terms); err != nil {
			return outcome{}, err
		}
		terms = []string{"--init", first, "--charter", files.charterFile()}
	}
	start := time.Now()
	s, err := startServer(ctx, b.server, append(terms, "--out", out, "--min-clients", fmt.Sprint(l.clients), "--idle-timeout", idleTimeout)...)
	if err != nil {
		return outcome{}, err
	}
	nodes := newCrowd(l, s, files)
	if err := nodes.run(ctx); err != nil {
		cancel()
		return outcome{}, errors.Join(err, s.wait())
	}
	if err := s.wait(); err != nil {
		return outcome{}, err
	}
	elapsed := time.Since(start)

	rounds, err := checkHistory(filepath.Join(out, "history.jsonl"), nodes.survivors)
	if err != nil {
		return outcome{}, fmt.Errorf("%w; the server warned of %v", err, s.reasons())
	}
	model, err := tensor.Load(filepath.Join(out, "model.safetensors"))
	if err != nil {
		return outcome{}, err
	}
	survivors := nodes.survivors[l.rounds-1]
	worst, err := checkMean(model[0], l.rounds, survivors)
	if err == nil && l.chartered {
		err = files.checkLedgers(l.clients, l.rounds)
	}
	if err != nil {
		return outcome{}, err
	}
	o := outcome{s.peak, nodes.clientPeak, nodes.samples, rounds, s.cmd.ProcessState.UserTime() + nodes.clientWork}
	fmt.Fprintf(b.out, "  clients %d, values %d, rounds %d: %.1f s in all, %.3g s a round; server %.1f CPU s, peak memory %.1f MB\n",
		l.clients, l.values, l.rounds, elapsed.Seconds(), o.roundSeconds(), s.cpu().Seconds(), float64(s.peak)/1e6)
	if l.apart {
		fmt.Fprintf(b.out, "  a client's peak memory %.1f MB\n", float64(o.clientPeak)/1e6)
	}
	fmt.Fprintf(b.out, "  the sum of %d survivors is exact, and their mean off by at most %.1g\n", len(survivors), worst)
	return o, nil
}

func (o outcome) roundSeconds() (mean float64) {
	for _, r := range o.rounds {
		mean += r.Seconds / float64(len(o.rounds))
	}
	return mean
}

// checkHistory makes sure that each round added exactly as many uploads as were made, and returns
// the rounds.
func checkHistory(path string, survivors [][]int) (rounds []fl.Report, err error) {
	history, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	lines := json.NewDecoder(bytes.NewReader(history))
	for i, clients := range survivors {
		var r fl.Report
		if err := lines.Decode(&r); err != nil {
			return nil, fmt.Errorf("round %d of the history: %w", i+1, err)
		}
		if r.Status != fl.RoundOK || r.Clients != len(clients) {
			return nil, fmt.Errorf("round %d added %d of %d uploads, with status %q and error %q", r.Round, r.Clients, len(clients), r.Status, r.Error)
		}
		rounds = append(rounds, r)
	}
	return rounds, nil
}

// checkMean returns the largest error in mean. Clients send whole numbers, so mean times the total
// weight must give back their whole-number sum: a sum that is off by one anywhere fails.
func checkMean(mean tensor.Tensor, round int, survivors []int) (worst float64, err error) {
	total := 0.0
	for _, client := range survivors {
		total += float64(weight(client))
	}
	var values [1024]float64
	for i := range mean.Len() {
		if i%len(values) == 0 {
			mean.ReadFloats(values[:], i)
		}
		got, sum := values[i%len(values)], 0
		for _, client := range survivors {
			sum += weight(client) * value(client, round, i)
		}
		if math.Round(got*total) != float64(sum) {
			return 0, fmt.Errorf("value %d of the mean is %v, and should be %d/%v", i, got, sum, total)
		}
		worst = max(worst, math.Abs(got-float64(sum)/total))
	}
	return worst, nil
}
