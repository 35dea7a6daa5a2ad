package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/cmd/internal/server"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

func init() { register("server.start", startServer) }

type serverIn struct {
	Arguments []string `json:"arguments"` // the command's name, and its flags unless there are Keywords
	Keywords  keywords `json:"keywords"`

	Model    []tensor.Tensor `json:"model"`
	Clients  []clientIn      `json:"clients"`
	Strategy string          `json:"strategy"` // the name of Python's own
	OnRound  bool            `json:"on_round"`
	Evaluate bool            `json:"evaluate"`

	Quiet    bool       `json:"quiet"`
	Redraws  bool       `json:"redraws"`
	HasLogs  bool       `json:"has_logs"`
	LogLevel slog.Level `json:"log_level"`
}

type clientIn struct {
	Name string `json:"name"`
	traits
}

// startServer runs fl-server's serve as a job, or a simulation of Python's clients.
func startServer(in serverIn) (jobRef, error) {
	j, cmd := newJob(), server.Serve()
	if in.Clients != nil {
		cmd = server.SimulateOwn()
	}
	reword := ownNames.Replace
	if flags := cmd.Flags; in.Keywords != nil {
		reword = func(text string) string {
			return strings.ReplaceAll(settings.AsKeywords(ownNames.Replace(text), flags), "`init`", "`model`")
		}
	}
	out := display.Relay{Writer: j.screen.stream("stdout", reword), Redraws: in.Redraws, HasLogs: in.HasLogs}
	if in.Quiet {
		out = display.Relay{Writer: io.Discard}
	}
	app := newApp(out, j.screen.stream("stderr", ownNames.Replace), cmd)
	args := append([]string{app.Name}, in.Arguments...)
	e := in.embedding(j, args)
	if in.Keywords != nil {
		settings.UseKeywords(app, settings.Values(in.Keywords))
	}
	server.Embed(app, e)
	return j.start(func() error {
		err := command.Run(app, args)
		if err == nil || errors.Is(err, context.Canceled) {
			return err
		}
		return errors.New(reword(err.Error()))
	}), nil
}

func (in serverIn) embedding(j *job, args []string) server.Embedding {
	e := server.Embedding{Model: cloned(in.Model)} // a client may be about to train these very arrays
	if in.Keywords != nil {
		e.Logger, e.Wanders = j.logs.logger(in.LogLevel), true
	}
	if in.Strategy != "" {
		e.Strategy = &strategy{job: j, name: in.Strategy}
	}
	if in.Evaluate {
		e.Evaluator = j.evaluate
	}
	serving, over := context.WithCancel(j.ctx)
	for i, client := range in.Clients {
		r := relay{tasks: j.tasks, gone: serving.Done(), client: i, log: e.Logger.With("client", client.Name)}
		e.Clients = append(e.Clients, host.SimulatedClient{
			Name: client.Name, Trainer: r.trainer(client.ClipsExamples),
			MinThreshold: client.MinThreshold, MinSurvivors: client.MinSurvivors,
		})
	}
	e.Run = func(c *cli.Context, h *host.Host) error {
		j.folder = h.Config.Dir
		h.Join, h.Resume = "nfsa join MODULE:ATTRIBUTE --server %s", server.ResumeLine(c, args, j.folder)
		if in.Keywords != nil {
			h.Join, h.Resume = "nfsa.join(client, %q)", fmt.Sprintf("call again with out=%q, resume=True", j.folder)
		}
		if in.OnRound {
			h.OnRound = j.onRound
		}
		if nodes := h.Alongside; nodes != nil {
			if _, err := j.ask(questionOut{About: "begin", Number: h.Config.Enough}); err != nil { // which a file may have set
				return err
			}
			h.Join = ""
			h.Alongside = func(ctx context.Context, url string, s *fl.Server) error {
				context.AfterFunc(ctx, over) // a late client must not hold the end up
				return nodes(ctx, url, s)
			}
		}
		return h.Run(j.ctx)
	}
	return e
}

// keywords keep whole numbers apart from others, as a settings file does.
type keywords map[string]any

func (k *keywords) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	var values any
	err := decoder.Decode(&values)
	*k, _ = withNumbers(values).(map[string]any)
	return err
}

func withNumbers(value any) any {
	switch v := value.(type) {
	case map[string]any:
		for key, item := range v {
			v[key] = withNumbers(item)
		}
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n
		}
		if x, err := v.Float64(); err == nil && strings.ContainsAny(v.String(), ".eE") {
			return x
		}
		return v.String() // too large for all but a seed
	}
	return value
}
