package command

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
)

// An Interrupt is the cause of a context that a signal ended.
type Interrupt struct{ Signal syscall.Signal }

func (i Interrupt) Error() string {
	if i.Signal == syscall.SIGTERM {
		return "stopped by SIGTERM"
	}
	return "stopped by SIGINT"
}

func (i Interrupt) exitCode() int { return 128 + int(i.Signal) }

// Interruptibly calls work with a context that the first SIGINT or SIGTERM ends, and returns an
// [Interrupt] if that is why work failed. A second signal ends the process at once.
func Interruptibly(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer close(signals)
	defer signal.Stop(signals)
	// Work outlives whoever reads its output: Ctrl-C ends tee before the last lines are written.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	go func() {
		for received := range signals {
			stop := Interrupt{received.(syscall.Signal)}
			if ctx.Err() != nil {
				os.Exit(stop.exitCode())
			}
			cancel(stop)
		}
	}()

	err := work(ctx)
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return context.Cause(ctx)
	}
	return err
}
