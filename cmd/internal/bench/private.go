package bench

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"runtime"
	"text/tabwriter"
	"time"

	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/internal/stopwatch"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	budgetRounds = 100
	// Each of the four bounds on a round's mean fails by chance less often than e^-surprise, or 2e-9.
	surprise = 20
)

// A PrivateReport is a [Report] for rounds with noise, whose sums nobody can know exactly.
type PrivateReport struct {
	Version int `json:"version"`
	Length  int `json:"length"`
	Clients int `json:"clients"`
	Config
	Survivors    int     `json:"survivors"`
	MinSurvivors int     `json:"min_survivors"`
	Epsilon      float64 `json:"epsilon"`
	Multiplier   float64 `json:"multiplier"`
	Kernel       string  `json:"kernel"`
	Rounds       int     `json:"rounds"`

	// Right says that in every round the model moved by the mean of the clipped changes, and by
	// noise of the deviation that the budget needs.
	Right bool `json:"right"`
	// Noise is the last round's measured deviation, over that which the accountant assumes.
	Noise float64 `json:"noise"`

	// Client is the time to check the offer, clip, round, add noise, share, mask and encode.
	Client      stopwatch.Milliseconds `json:"client_ms"`
	ClientMean  stopwatch.Milliseconds `json:"client_mean_ms"` // over the survivors of a round
	ModelHash   stopwatch.Milliseconds `json:"model_hash_ms"`  // not part of Client
	Server      stopwatch.Milliseconds `json:"server_ms"`
	UploadBytes int                    `json:"upload_bytes"`
	PlainBytes  int                    `json:"plain_bytes"`
}

// RunPrivate measures rounds that sum u by client, under a budget of epsilon for 100 rounds. With
// Bits of 0 it takes the least that will do. It runs up to five rounds while the time lasts.
func RunPrivate(ctx context.Context, u Updates, c Config, epsilon float64, budget time.Duration) (PrivateReport, error) {
	f, err := newPrivateFederation(ctx, u, c, epsilon)
	if err != nil {
		return PrivateReport{}, err
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	r := PrivateReport{
		Version: 1, Length: len(u.global), Clients: f.attempt.Clients, Config: c, Survivors: len(f.survivors), MinSurvivors: f.attempt.MinSurvivors,
		Epsilon: epsilon, Multiplier: f.attempt.Privacy.Multiplier, Kernel: cpu.Active().String(), Right: true, PlainBytes: 4 * len(u.global),
	}
	err = stopwatch.Repeat(ctx, 1, 5, budget, func() error {
		mean, err := f.privateRound(ctx, &r)
		if err == nil {
			noise, right := f.judge(mean)
			r.Rounds, r.Noise, r.Right = r.Rounds+1, noise, r.Right && right
		}
		return err
	})
	return r, err
}

func newPrivateFederation(ctx context.Context, u Updates, c Config, epsilon float64) (*federation, error) {
	plan, err := privacy.NewPlan(privacy.Budget{Epsilon: epsilon}, privacy.Study{Rounds: budgetRounds, CorruptClients: 1})
	if err != nil {
		return nil, err
	}
	bits := c.Bits
	c.Bits = cmp.Or(bits, 32)
	f, err := newFederation(ctx, u, c)
	if err != nil {
		return nil, err
	}
	a := &f.attempt
	a.Privacy, a.Bits, a.MinSurvivors = plan, bits, min(privacy.MinSurvivors(a.Clients, plan.CorruptClients), len(f.survivors))
	return f, nil
}

func (f *federation) privateRound(ctx context.Context, r *PrivateReport) (*privacy.Mean, error) {
	runtime.GC() // of what earlier measurements left
	watch := stopwatch.CPU()
	hash := modelHash(f.attempt)
	r.ModelHash.KeepBest(watch.Elapsed())

	var o outcome
	serve := func(step func() error) error {
		watch := stopwatch.CPU()
		defer func() { o.server += watch.Elapsed() }()
		return step()
	}
	var server *stage.Server
	begin := func() (err error) {
		a := f.attempt
		a.ModelHash = modelHash(a)
		server, err = stage.NewServer(a)
		return err
	}
	if err := serve(begin); err != nil {
		return nil, err
	}
	for client := range f.survivors {
		watch := stopwatch.CPU()
		err := f.sendPrivate(client, server.Offer(), hash)
		elapsed := watch.Elapsed()
		if err := cmp.Or(err, ctx.Err(), serve(func() error { return server.Add(f.upload) })); err != nil {
			return nil, err
		}
		r.Client.KeepBest(elapsed)
		o.client += elapsed / stopwatch.Milliseconds(len(f.survivors))
	}
	if err := f.ask(server, &o); err != nil {
		return nil, err
	}
	var result stage.Result
	err := serve(func() (err error) { result, err = server.Finish(); return err })

	used := server.Round().Params().Config()
	r.Bits, r.Threshold, r.Packing, r.UploadBytes = used.Bits, used.Threshold, used.Packing, len(f.upload)
	r.ClientMean.KeepBest(o.client)
	r.Server.KeepBest(o.server)
	return result.Private, err
}

func (f *federation) sendPrivate(client int, message []byte, hash [32]byte) error {
	o, err := stage.ParseHashedOffer(message, f.attempt.Model, hash)
	if err != nil {
		return err
	}
	contribution, err := o.Private().FromClient(f.updates.of(client).Tensors, nil)
	if err != nil {
		return err
	}
	f.upload, err = o.UploadPrivate(f.upload[:0], f.survivors[client], contribution)
	return err
}

// judge takes the mean of the clipped changes out of a round's result. What is left must be noise:
// as long as the server says, by the bounds of Laurent and Massart (2000), and no more along that
// mean than along any line. noise is its deviation over that which the accountant assumes.
func (f *federation) judge(m *privacy.Mean) (noise float64, right bool) {
	got, _ := tensor.Values[float32](m.Tensors[0])
	var squares, along, signal float64
	for i, change := range f.updates.clippedMean(m.Clip, len(f.survivors)) {
		rest := (float64(got[i]) - float64(f.updates.global[i]) - change) / m.Deviation
		squares, along, signal = squares+rest*rest, along+rest*change, signal+change*change
	}
	plan, n, d := f.attempt.Privacy, len(f.survivors), float64(len(got))
	assumed := plan.Multiplier * m.Clip * plan.Surplus(n, f.attempt.MinSurvivors) / float64(n)
	spread := 2 * math.Sqrt(d*surprise)
	right = m.Deviation >= assumed && squares >= d-spread && squares <= d+spread+2*surprise && along*along <= 2*surprise*signal
	return m.Deviation * math.Sqrt(squares/d) / assumed, right
}

// clippedMean returns the mean of the survivors' changes, each clipped to a norm, in float64.
func (u Updates) clippedMean(clip float64, survivors int) []float64 {
	mean := make([]float64, len(u.global))
	for k, row := range u.trained {
		var squares float64
		for i, x := range row {
			change := float64(x) - float64(u.global[i])
			squares += change * change
		}
		clients := (survivors - k + len(u.trained) - 1) / len(u.trained)
		scale := clip / max(clip, math.Sqrt(squares)) * float64(clients) / float64(survivors)
		for i, x := range row {
			mean[i] += scale * (float64(x) - float64(u.global[i]))
		}
	}
	return mean
}

// WriteText writes r as a table.
func (r PrivateReport) WriteText(w io.Writer) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "%d values of %d bits, %d of %d clients, %d decryptors with threshold %d\n", r.Length, r.Bits, r.Survivors, r.Clients, r.Decryptors, r.Threshold)
	fmt.Fprintf(t, "epsilon %g over %d rounds: the multiplier is %g, with shares for %d survivors\n", r.Epsilon, budgetRounds, r.Multiplier, r.MinSurvivors)
	fmt.Fprintf(t, "%s kernels, one thread, best CPU times\n\n", r.Kernel)
	fmt.Fprintf(t, "client\t%9.2f ms\tclip, round, add noise, share, mask and encode\n", r.Client)
	fmt.Fprintf(t, "  in a whole round\t%9.2f ms\tthe mean over the survivors\n", r.ClientMean)
	fmt.Fprintf(t, "model hash\t%9.2f ms\ton receiving a model; not in the client's time\n", r.ModelHash)
	fmt.Fprintf(t, "server\t%9.2f ms\tthe whole round\n", r.Server)
	fmt.Fprintf(t, "\nAn upload has %d bytes, %.3f times plain float32.\n", r.UploadBytes, float64(r.UploadBytes)/float64(r.PlainBytes))
	if r.Right {
		fmt.Fprintf(t, "In every round (%d run) the result was the clipped mean, with noise %.3f times what the accountant assumes.\n", r.Rounds, r.Noise)
	} else {
		fmt.Fprintln(t, "The mean or its noise was WRONG.")
	}
	return t.Flush()
}
