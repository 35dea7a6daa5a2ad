package command

import (
	"io"
	"log/slog"

	"github.com/urfave/cli/v2"
)

// Output is the heading in --help of the flags for logs and results.
const Output = "Output"

var levels = map[string]slog.Level{
	"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError,
}

// LogFlags returns the flags that [Logger] reads.
func LogFlags(defaultLevel string) []cli.Flag {
	return []cli.Flag{
		Choice("log-level", defaultLevel, "log from `LEVEL` up", "debug", "info", "warn", "error"),
		Choice("log-format", "text", "write logs to standard error as `FORMAT`", "text", "json"),
	}
}

// Logger returns the logger that the flags ask for.
func Logger(c *cli.Context, w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: levels[c.String("log-level")]}
	if c.String("log-format") == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}
