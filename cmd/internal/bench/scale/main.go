// Command scale measures fl-server under large cohorts, large models and long runs, and fails if a
// mean is wrong or a bound is missed. docs/figures/scale.md has the method and the figures.
//
//	go run ./cmd/internal/bench/scale [cohort] [chartered] [model] [bfloat16] [huge] [memory] [rounds]
//
// It needs Linux, where it reads the server's peak memory from /proc.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"syscall"
)

const (
	smallCNN   = 19_166  // values, with 10 classes
	paperModel = 817_872 // values of the model in the NFSA paper's tables
)

// crowdGCPercent is low, since the clients' copies of the model add up to gigabytes.
const crowdGCPercent = 20

// A bench runs loads against one fl-server binary, and prints what it finds.
type bench struct {
	server string
	out    io.Writer
}

var checks = map[string]func(bench, context.Context) error{
	"cohort": func(b bench, ctx context.Context) error {
		_, err := b.run(ctx, load{clients: 10_000, values: smallCNN, rounds: 1, dropPercent: 30})
		return err
	},
	"chartered": func(b bench, ctx context.Context) error {
		_, err := b.run(ctx, load{clients: 10_000, values: smallCNN, rounds: 1, dropPercent: 30, chartered: true})
		return err
	},
	"model": func(b bench, ctx context.Context) error {
		return b.checkModel(ctx, load{clients: 5, values: 100_000_000, rounds: 2, apart: true})
	},
	"bfloat16": func(b bench, ctx context.Context) error {
		return b.checkModel(ctx, load{clients: 3, values: 500_000_000, rounds: 2, apart: true, half: true})
	},
	"huge": func(b bench, ctx context.Context) error {
		_, err := b.run(ctx, load{clients: 2, values: 1_080_000_000, rounds: 1, twins: true})
		return err
	},
	"memory": func(b bench, ctx context.Context) error {
		return b.checkCohorts(ctx, load{clients: 100, values: paperModel, rounds: 2}, 1000, 1.5)
	},
	"rounds": func(b bench, ctx context.Context) error {
		return b.checkRounds(ctx, load{clients: 20, values: smallCNN, rounds: 500, dropPercent: 10}, 1.1)
	},
}

func main() {
	beClientsIfAsked()
	debug.SetGCPercent(crowdGCPercent)
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "scale:", err)
		os.Exit(1)
	}
}

// beClientsIfAsked does not return in a process of runSite or runPart.
func beClientsIfAsked() {
	var err error
	if id, notASite := strconv.Atoi(os.Getenv(siteVariable)); notASite == nil {
		err = beSite(id)
	} else if order := os.Getenv(partVariable); order != "" {
		debug.SetGCPercent(crowdGCPercent)
		err = bePart(order)
	} else {
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func run(names []string) error {
	if len(names) == 0 {
		names = []string{"cohort", "chartered", "model", "bfloat16", "huge", "memory", "rounds"}
	}
	for _, name := range names {
		if checks[name] == nil {
			return fmt.Errorf("there is no check %q: use cohort, chartered, model, bfloat16, huge, memory or rounds", name)
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "nfsa-scale-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	b := bench{out: os.Stdout}
	if b.server, err = buildServer(ctx, dir, "CGO_ENABLED=0"); err != nil {
		return err
	}

	for _, name := range names {
		fmt.Fprintln(b.out, name)
		if failure := checks[name](b, ctx); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", name, failure))
		}
		debug.FreeOSMemory()
	}
	return err
}

func buildServer(ctx context.Context, dir string, env ...string) (string, error) {
	path := filepath.Join(dir, "fl-server")
	build := exec.CommandContext(ctx, "go", "build", "-o", path, "github.com/nfsa-fl/nfsa/cmd/fl-server")
	build.Env = append(os.Environ(), env...)
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building fl-server: %w\n%s", err, output)
	}
	return path, nil
}
