package main

import (
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/typedpath"
	"github.com/nfsa-fl/nfsa/privacy"
)

func init() {
	register("node.config", newNodeConfig)
	register("node.start", startNode)
}

type nodeConfigIn struct {
	Server       string  `json:"server"`
	Certificate  string  `json:"certificate"`
	Identity     string  `json:"identity"` // a path
	Name         string  `json:"name"`
	Roster       string  `json:"roster"`  // a path
	Charter      string  `json:"charter"` // a path
	LedgerDir    string  `json:"ledger_dir"`
	MinThreshold int     `json:"min_threshold"`
	MinSurvivors int     `json:"min_survivors"`
	AllowPlain   bool    `json:"allow_plain"`
	Patience     float64 `json:"patience"` // in seconds

	MaxEpsilon  float64      `json:"max_epsilon"` // 0 for no cap
	MaxDelta    float64      `json:"max_delta"`
	Unit        privacy.Unit `json:"dp_unit"`
	UploadAfter float64      `json:"upload_after"` // in seconds
}

type nodeConfigRef struct {
	Config handle `json:"config"` // to an fl.NodeConfig, so that no private key enters Python
}

func newNodeConfig(in nodeConfigIn) (out nodeConfigRef, err error) {
	config := fl.NodeConfig{
		Server: in.Server, Certificate: in.Certificate, Name: in.Name,
		MinThreshold: in.MinThreshold, MinSurvivors: in.MinSurvivors, AllowPlain: in.AllowPlain,
		Patience: duration(in.Patience), UploadAfter: duration(in.UploadAfter),
	}
	if in.MaxEpsilon != 0 {
		config.Cap = &privacy.Cap{Epsilon: in.MaxEpsilon, Delta: in.MaxDelta, Unit: in.Unit}
	}
	if in.Identity != "" {
		if config.Identity, err = loadTyped("identity", in.Identity, command.LoadIdentity); err != nil {
			return out, err
		}
	}
	if in.Roster != "" {
		if config.Roster, err = loadTyped("roster", in.Roster, fl.LoadRoster); err != nil {
			return out, err
		}
	}
	if in.Charter != "" {
		if config.Charter, err = loadTyped("charter", in.Charter, command.LoadCharter); err != nil {
			return out, err
		}
	}
	if in.LedgerDir != "" {
		if config.LedgerDir, err = typedpath.Resolve(in.LedgerDir); err != nil {
			return out, fmt.Errorf("ledger_dir: %w", err)
		}
	}
	return nodeConfigRef{hold(config)}, nil
}

// duration rounds up, since 0 would mean the default.
func duration(seconds float64) time.Duration {
	return time.Duration(math.Ceil(seconds * float64(time.Second)))
}

func loadTyped[T any](what, text string, load func(path string) (*T, error)) (*T, error) {
	path, err := typedpath.Resolve(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", what, err)
	}
	return load(path)
}

type startIn struct {
	nodeConfigRef
	traits
	Decrypt  bool       `json:"decrypt"`
	LogLevel slog.Level `json:"log_level"`
}

// traits are what Python's client declares of itself.
type traits struct {
	ClipsExamples bool `json:"clips_examples"`

	// The pins of a Flower app's mods, which count where they are higher than the config's.
	MinThreshold int `json:"min_threshold"`
	MinSurvivors int `json:"min_survivors"`
}

// startNode runs fl.Join or fl.Decrypt as a job.
func startNode(in startIn) (jobRef, error) {
	config, err := lookup[fl.NodeConfig](in.Config)
	if err != nil {
		return jobRef{}, err
	}
	config.MinThreshold = max(config.MinThreshold, in.MinThreshold)
	config.MinSurvivors = max(config.MinSurvivors, in.MinSurvivors)
	j := newJob()
	config.Logger = j.logs.logger(in.LogLevel)
	return j.start(func() error {
		if in.Decrypt {
			return fl.Decrypt(j.ctx, config)
		}
		r := relay{tasks: j.tasks, gone: j.ctx.Done(), verified: config.Charter.Verifies(), borrows: config.UploadAfter == 0}
		return fl.Join(j.ctx, r.trainer(in.ClipsExamples), config)
	}), nil
}
