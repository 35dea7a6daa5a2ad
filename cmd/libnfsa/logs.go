package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
)

// maxLogs bounds the records that wait while Python trains. The oldest give way.
const maxLogs = 1000

// A logQueue holds slog's records, as JSON, until Python passes them to its logging module.
type logQueue struct{ backlog[json.RawMessage] }

func (q *logQueue) logger(level slog.Level) *slog.Logger {
	return slog.New(slog.NewJSONHandler(q, &slog.HandlerOptions{Level: level, ReplaceAttr: readable}))
}

// readable gives the time in Unix seconds as Python has it, and durations and such as text.
func readable(groups []string, a slog.Attr) slog.Attr {
	if len(groups) == 0 && a.Key == slog.TimeKey && a.Value.Kind() == slog.KindTime {
		return slog.Float64(a.Key, float64(a.Value.Time().UnixMicro())/1e6)
	}
	if text, ok := a.Value.Any().(fmt.Stringer); ok {
		return slog.String(a.Key, text.String())
	}
	return a
}

// Write takes one record, which is how slog's handlers write.
func (q *logQueue) Write(record []byte) (int, error) {
	q.add(bytes.Clone(record), maxLogs)
	return len(record), nil
}
