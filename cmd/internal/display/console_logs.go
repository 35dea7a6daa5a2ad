package display

import (
	"context"
	"log/slog"
	"os"
	"strings"
)

// Write takes logs, and keeps them from tearing the bar.
func (c *Console) Write(p []byte) (int, error) {
	c.print(c.logs, string(p))
	return len(p), nil
}

// WithoutEcho returns log less its records of rounds, if it shares a screen or a file with the
// console, which shows each round itself, and the warnings about a budget.
func (c *Console) WithoutEcho(log *slog.Logger) *slog.Logger {
	relay, _ := c.out.(Relay)
	if out, logs := stat(c.out), stat(c.logs); !relay.HasLogs && (out == nil || logs == nil || !os.SameFile(out, logs)) {
		return log
	}
	return slog.New(withoutRounds{log.Handler(), c})
}

func stat(w any) os.FileInfo {
	if file, ok := w.(*os.File); ok {
		if info, err := file.Stat(); err == nil {
			return info
		}
	}
	return nil
}

type withoutRounds struct {
	slog.Handler
	console *Console
}

func (h withoutRounds) Handle(ctx context.Context, r slog.Record) error {
	if r.Message == "round done" || strings.HasPrefix(r.Message, "round failed") {
		return nil
	}
	if r.Level == slog.LevelWarn && r.NumAttrs() == 0 && h.console.hasBudget() { // whole sentences, and long ones
		h.console.Paragraph("Warning", r.Message)
		return nil
	}
	return h.Handler.Handle(ctx, r)
}
