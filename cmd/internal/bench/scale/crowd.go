package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
)

// workingBytes limits the memory of the clients that are masking or uploading at one time, each of
// which needs about five times the model's size.
const workingBytes = 1 << 30

var errDroppedOut = errors.New("dropped out")

// weight is a client's number of examples.
func weight(client int) int { return 1 + client%4 }

// value is what a client trains value i to: a whole number from -8 to 7.
func value(client, round, i int) int {
	x := uint64(client+1) * 0x9e3779b97f4a7c15 * uint64(i+round)
	return int((x^x>>32)*0xbf58476d1ce4e5b9>>60) - 8
}

// A crowd is the clients and decryptors of a load: real ones, each on its own websocket.
type crowd struct {
	load
	server  *server
	study   study // empty without a charter
	charter func() (*charter.Charter, error)
	working chan struct{}

	mu         sync.Mutex
	survivors  [][]int // by round
	samples    []sample
	clientPeak int64 // of those that are apart
	clientWork time.Duration

	alike     sync.Once
	sameModel fl.Parameters
}

func newCrowd(l load, s *server, files study) *crowd {
	working := make(chan struct{}, max(2, workingBytes/(5*l.modelBytes())))
	read := sync.OnceValues(func() (*charter.Charter, error) { return fl.LoadCharter(files.charterFile()) })
	return &crowd{load: l, server: s, study: files, charter: read, working: working, survivors: make([][]int, l.rounds)}
}

// config returns a node's settings. The nodes of one process share one copy of a charter.
func (c *crowd) config(role fl.Role, id int) (config fl.NodeConfig, err error) {
	config = fl.NodeConfig{Server: c.server.url, Patience: time.Minute, Logger: slog.New(slog.DiscardHandler)}
	if c.study == "" {
		return config, nil
	}
	if config.Charter, err = c.charter(); err == nil {
		config.Identity, err = fl.LoadIdentity(c.study.identityFile(role, id))
	}
	return config, err
}

// run returns once every node has left.
func (c *crowd) run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for id := range decryptors {
		group.Go(func() error { return c.decrypt(ctx, id) })
	}
	if c.chartered {
		for first := range parts {
			group.Go(func() error { return c.runPart(ctx, first) })
		}
		return group.Wait()
	}
	for id := range c.clients {
		if c.apart {
			group.Go(func() error { return c.runSite(ctx, id) })
		} else {
			group.Go(func() error { return c.join(ctx, id) })
		}
	}
	return group.Wait()
}

func (c *crowd) decrypt(ctx context.Context, id int) error {
	config, err := c.config(fl.RoleDecryptor, id)
	if err != nil {
		return err
	}
	return fl.Decrypt(ctx, config)
}

// join brings a client back each time it drops out with rounds to spare: under new keys, and
// without a charter under a new name.
func (c *crowd) join(ctx context.Context, id int) error {
	config, err := c.config(fl.RoleClient, id)
	if err != nil {
		return err
	}
	for life := 0; ; life++ {
		connected, hangUp := context.WithCancelCause(ctx)
		t := &trainer{crowd: c, id: id, hangUp: hangUp}
		if config.Charter == nil {
			config.Name = fmt.Sprintf("client-%d.%d", id, life)
		}
		err := fl.Join(connected, t, config)
		hangUp(nil)
		if !errors.Is(context.Cause(connected), errDroppedOut) {
			return err
		}
		if t.droppedIn > c.rounds-spareRounds {
			return nil
		}
	}
}

// spareRounds is ample time for a client to come back before the server is gone.
const spareRounds = 5

// survive records that a client is about to upload, and has the first in a round take the sample.
func (c *crowd) survive(ctx context.Context, client, round int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.survivors[round-1] = append(c.survivors[round-1], client)
	if !c.sampled || len(c.samples) >= round {
		return nil
	}
	s, err := c.server.sample(ctx)
	c.samples = append(c.samples, s)
	return err
}

// A trainer is one life of a client.
type trainer struct {
	*crowd
	id        int
	hangUp    context.CancelCauseFunc
	droppedIn int
}

func (t *trainer) Fit(ctx context.Context, task fl.Task) (fl.Update, error) {
	if (t.id+task.Round)*t.dropPercent%100 < t.dropPercent {
		t.droppedIn = task.Round
		t.hangUp(errDroppedOut)
		return fl.Update{}, errDroppedOut
	}

	if t.twins {
		t.alike.Do(func() {
			t.sameModel = task.Parameters
			train(t.sameModel[0], 0, task.Round)
		})
		return fl.Update{Parameters: t.sameModel, NumExamples: weight(t.id)}, t.survive(ctx, 0, task.Round)
	}
	task.Parameters[0].Data = nil // or every waiting client would hold on to a copy
	select {
	case t.working <- struct{}{}:
		context.AfterFunc(ctx, func() { <-t.working }) // ctx ends once the upload is sent
	case <-ctx.Done():
		return fl.Update{}, ctx.Err()
	}
	update := fl.Update{Parameters: t.firstModel(), NumExamples: weight(t.id)}
	train(update.Parameters[0], t.id, task.Round)
	return update, t.survive(ctx, t.id, task.Round)
}

func (t *trainer) Evaluate(context.Context, fl.Task) (fl.Evaluation, error) {
	return fl.Evaluation{NumExamples: weight(t.id), Metrics: fl.Metrics{"loss": 1}}, nil
}
