package host_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/fl"
)

// halve is a strategy that changes the model in every round.
type halve struct{}

func (halve) Name() string                { return "halve" }
func (halve) State() fl.Parameters        { return nil }
func (halve) Restore(fl.Parameters) error { return nil }

func (halve) Step(_ int, _, mean fl.Parameters) (next fl.Parameters, _ error) {
	for _, t := range mean {
		value := make([]float64, 1)
		t.ReadFloats(value, 0)
		next = append(next, t.Clone())
		next[len(next)-1].WriteFloats([]float64{value[0] / 2}, 0)
	}
	return next, nil
}

func must(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// saved returns a copy of a folder that Transformers or PEFT wrote, with some further files.
func saved(t *testing.T, fixture string, more ...string) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("../../../tensor/testdata/huggingface/"+fixture)))
	for _, name := range more {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o666))
	}
	return dir
}

func startingFrom(t *testing.T, first string) host.Host {
	h := simulation(t, io.Discard)
	model, err := fl.LoadModel(first)
	must(t, err)
	h.First, h.Status, h.Config.Parameters, h.Config.Strategy = first, host.StatusOff, model, halve{}
	return h
}

func wantSame(t *testing.T, one, other string) {
	t.Helper()
	a, _ := os.ReadFile(one)
	if b, err := os.ReadFile(other); err != nil || !bytes.Equal(a, b) {
		t.Errorf("%s is not %s: %v", one, other, err)
	}
}

func TestARunTakesOverTheFilesThatFromPretrainedNeeds(t *testing.T) {
	others := []string{"tokenizer.json", "modeling.py", "token.json"}
	sharded := saved(t, "sharded", append(others, "adapter_config.json")...)
	full := []string{"config.json", "generation_config.json", "tokenizer.json"}
	for first, want := range map[string][]string{
		sharded: full,
		filepath.Join(sharded, "model.safetensors.index.json"):           full,
		filepath.Join(saved(t, "whole", others...), "model.safetensors"): nil,
		saved(t, "adapter", append(others, "config.json")...):            {"adapter_config.json", "adapter_model.safetensors", "tokenizer.json"},
	} {
		h := startingFrom(t, first)
		must(t, h.Run(t.Context()))
		entries, _ := os.ReadDir(h.Config.Dir)
		var got []string
		for _, entry := range entries {
			if !slices.Contains([]string{".lock", "checkpoints", "history.jsonl", "model.safetensors", "report.html"}, entry.Name()) {
				got = append(got, entry.Name())
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", first, got, want)
		}
	}
}

func TestTheAdaptersFileFollowsTheModel(t *testing.T) {
	first := saved(t, "adapter")
	h := startingFrom(t, first)
	dir, rounds := h.Config.Dir, 0
	follow := func(*fl.Server, fl.Report) {
		rounds++
		wantSame(t, filepath.Join(dir, "adapter_model.safetensors"), filepath.Join(dir, "model.safetensors"))
	}
	h.OnRound = follow
	must(t, h.Run(t.Context()))
	wantSame(t, filepath.Join(dir, "adapter_config.json"), filepath.Join(first, "adapter_config.json"))

	// It goes on doing so in a run that is resumed without the first folder.
	h = startingFrom(t, filepath.Join(dir, "model.safetensors"))
	h.Config.Dir, h.Config.Resume, h.Config.Rounds, h.OnRound = dir, true, 3, follow
	if must(t, h.Run(t.Context())); rounds != 3 {
		t.Errorf("%d rounds", rounds)
	}
}

func TestARunDoesNotMixItsFilesWithAnotherModels(t *testing.T) {
	for _, fixture := range []string{"sharded", "adapter"} {
		h := startingFrom(t, saved(t, fixture))
		h.Config.Dir = h.First
		if err := h.Run(t.Context()); err == nil || !strings.Contains(err.Error(), "choose another folder with --out") {
			t.Errorf("%s: %v", fixture, err)
		}
		if _, err := os.Stat(filepath.Join(h.First, "checkpoints")); err == nil {
			t.Errorf("%s: the folder was changed", fixture)
		}
	}
}
