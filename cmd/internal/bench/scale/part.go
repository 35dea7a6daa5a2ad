package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"

	"golang.org/x/sync/errgroup"
)

// With partVariable set to a part as JSON, this program is those clients, and prints their survivors.
const partVariable = "NFSA_SCALE_PART"

// parts is the number of processes among which a charter's clients are divided. Each client keeps a
// socket and its ledger's lock open, and takes a thread while it syncs.
const parts = 4

// A part is the clients from First on, at intervals of parts.
type part struct {
	First, Clients, Values, Rounds, DropPercent int
	URL                                         string
	Study                                       study
}

// runPart runs a part in a process of its own, and notes its survivors.
func (c *crowd) runPart(ctx context.Context, first int) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	order, err := json.Marshal(part{first, c.clients, c.values, c.rounds, c.dropPercent, c.server.url, c.study})
	if err != nil {
		return err
	}
	var output bytes.Buffer
	p := &process{name: fmt.Sprint("part ", first, " of the clients"), cmd: exec.CommandContext(ctx, self)}
	p.cmd.Env, p.cmd.Stdout = append(os.Environ(), partVariable+"="+string(order)), &output
	if err := p.start(); err != nil {
		return err
	}
	if err := p.wait(); err != nil {
		return err
	}
	var survivors [][]int
	err = json.Unmarshal(output.Bytes(), &survivors)
	c.mu.Lock()
	defer c.mu.Unlock()
	for round, clients := range survivors {
		c.survivors[round] = append(c.survivors[round], clients...)
	}
	return err
}

func bePart(order string) error {
	var p part
	if err := json.Unmarshal([]byte(order), &p); err != nil {
		return err
	}
	c := newCrowd(load{clients: p.Clients, values: p.Values, rounds: p.Rounds, dropPercent: p.DropPercent}, &server{url: p.URL}, p.Study)
	group, ctx := errgroup.WithContext(context.Background())
	for id := p.First; id < p.Clients; id += parts {
		group.Go(func() error { return c.join(ctx, id) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(c.survivors)
}
