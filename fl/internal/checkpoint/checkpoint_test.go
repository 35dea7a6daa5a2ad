package checkpoint

import (
	"bytes"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func stateOf(round int) State {
	return State{
		Round: round,
		Model: []tensor.Tensor{
			tensor.New("weight", []int{3}, []float32{float32(round), 0.5, -1}),
			tensor.New("steps", nil, []int64{int64(round)}),
		},
		Strategy: []tensor.Tensor{tensor.New("momentum", []int{1}, []float64{float64(round) / 3})},
		Run:      fmt.Appendf(nil, `{"id": "<%d>"}`, round),
	}
}

func lineOf(round int) []byte {
	if round == 0 {
		return nil
	}
	return fmt.Appendf(nil, `{"round":%d,"status":"ok"}`, round)
}

func linesOf(rounds ...int) (text string) {
	for _, round := range rounds {
		text += string(lineOf(round)) + "\n"
	}
	return text
}

func upTo(last int) (rounds []int) {
	for round := range last {
		rounds = append(rounds, round+1)
	}
	return rounds
}

func equal(a, b State) bool {
	return a.Round == b.Round && bytes.Equal(a.Run, b.Run) &&
		slices.EqualFunc(a.Model, b.Model, tensor.Tensor.Equal) && slices.EqualFunc(a.Strategy, b.Strategy, tensor.Tensor.Equal)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, got any, want string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(got), want) {
		t.Errorf("got %q, want it to contain %q", fmt.Sprint(got), want)
	}
}

func read(t testing.TB, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return data
}

func edit(t *testing.T, path string, change func([]byte) []byte) {
	t.Helper()
	must(t, os.WriteFile(path, change(read(t, path)), 0o666))
}

// files returns the contents of every file under dir but the lock.
func files(t *testing.T, dir string) map[string]string {
	contents := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && name != lockFile {
			contents[name] = string(read(t, dir, name))
		}
		return err
	}))
	return contents
}

// newRun returns a closed folder with the rounds from 0 to last.
func newRun(t *testing.T, last int) string {
	dir := filepath.Join(t.TempDir(), "runs", "a run")
	f, state, err := Open(dir, false, nil)
	if err != nil || state != nil {
		t.Fatal(state, err)
	}
	for round := range last + 1 {
		must(t, f.Save(stateOf(round), lineOf(round)))
	}
	must(t, f.Close())
	return dir
}

// resumes checks that dir resumes after round with these lines of history, that the next round
// can be saved, and that nothing is then left to repair. It returns what the first resume logged.
func resumes(t *testing.T, dir string, round int, history string) string {
	t.Helper()
	var logs [2]strings.Builder
	for i := range logs {
		f, state, err := Open(dir, true, slog.New(slog.NewTextHandler(&logs[i], nil)))
		must(t, err)
		if state == nil || !equal(*state, stateOf(round)) {
			t.Fatalf("resumed with %+v, want round %d", state, round)
		}
		if model, err := tensor.Load(f.path(ModelFile)); !slices.EqualFunc(model, state.Model, tensor.Tensor.Equal) {
			t.Fatalf("the model file is not round %d's: %v", round, err)
		}
		var lines string
		must(t, f.History(func(line []byte) error { lines += string(line) + "\n"; return nil }))
		if file := string(read(t, dir, HistoryFile)); lines != history || file != history {
			t.Fatalf("History gives %q and the file holds %q, want %q", lines, file, history)
		}
		round++
		history += linesOf(round)
		must(t, f.Save(stateOf(round), lineOf(round)))
		must(t, f.Close())
	}
	if logs[1].Len() > 0 {
		t.Errorf("the second resume logged %s", &logs[1])
	}
	return logs[0].String()
}

// refused checks that Open fails, changes nothing and releases the lock.
func refused(t *testing.T, dir string, resume bool, want string) {
	t.Helper()
	before := files(t, dir)
	for range 2 {
		_, _, err := Open(dir, resume, nil)
		contains(t, err, want)
	}
	if after := files(t, dir); !maps.Equal(before, after) {
		t.Errorf("the folder changed from %q to %q", before, after)
	}
}

func TestCleanRunResumesQuietly(t *testing.T) {
	dir := newRun(t, 5)
	want := []string{"checkpoints/round-000003.ckpt", "checkpoints/round-000004.ckpt", "checkpoints/round-000005.ckpt", HistoryFile, ModelFile}
	if got := slices.Sorted(maps.Keys(files(t, dir))); !slices.Equal(got, want) {
		t.Errorf("the folder holds %v", got)
	}
	if log := resumes(t, dir, 5, linesOf(upTo(5)...)); log != "" {
		t.Error(log)
	}
	resumes(t, newRun(t, 0), 0, "")
}

func TestFolderWithoutARunStartsOne(t *testing.T) {
	dir := newRun(t, -1)
	for _, resume := range []bool{true, false} {
		f, state, err := Open(dir, resume, nil)
		if err != nil || state != nil {
			t.Fatal(state, err)
		}
		must(t, f.Close())
	}
}

func TestResultsAreNeverOverwritten(t *testing.T) {
	dir := newRun(t, 2)
	refused(t, dir, false, "--resume")
	must(t, os.RemoveAll(filepath.Join(dir, checkpointsDir)))
	for _, name := range []string{ModelFile, HistoryFile} {
		refused(t, dir, false, "already holds "+name)
		refused(t, dir, true, "no checkpoint to resume from")
		must(t, os.Remove(filepath.Join(dir, name)))
	}
}

func TestRefusedSaveChangesNothing(t *testing.T) {
	dir := newRun(t, 2)
	f, _, err := Open(dir, true, nil)
	must(t, err)
	contains(t, f.Save(stateOf(1), lineOf(1)), "rounds must rise")
	contains(t, f.Save(stateOf(3), []byte("{\n}")), "line break")
	contains(t, f.Save(State{Round: 3, Strategy: []tensor.Tensor{{}}}, lineOf(3333)), "the strategy's state")
	must(t, f.Save(stateOf(3), append(lineOf(3), '\n')))
	must(t, f.Close())
	must(t, f.Close())
	contains(t, f.Save(stateOf(4), lineOf(4)), "closed")
	if log := resumes(t, dir, 3, linesOf(1, 2, 3)); log != "" {
		t.Error(log)
	}
}

func TestBusyModelFileDoesNotEndTheRun(t *testing.T) {
	dir := newRun(t, 1)
	var log strings.Builder
	f, _, err := Open(dir, true, slog.New(slog.NewTextHandler(&log, nil)))
	must(t, err)
	must(t, os.Remove(f.path(ModelFile)))
	must(t, os.Mkdir(f.path(ModelFile), 0o777)) // cannot be replaced, like an open file on Windows
	must(t, f.Save(stateOf(2), lineOf(2)))
	contains(t, &log, "could not refresh")
	must(t, os.Remove(f.path(ModelFile)))
	must(t, f.Close())
	if model, err := tensor.Load(f.path(ModelFile)); !slices.EqualFunc(model, stateOf(2).Model, tensor.Tensor.Equal) {
		t.Error("Close did not write the last model:", err)
	}
}

func TestSaveDoesNotCopyTheModel(t *testing.T) {
	f, _, err := Open(t.TempDir(), false, nil)
	must(t, err)
	defer f.Close()
	model := []tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{1 << 20})}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	must(t, f.Save(State{Model: model, Strategy: model}, nil))
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 1<<20 {
		t.Errorf("saving 8 MiB allocated %d bytes", allocated)
	}
}

func BenchmarkSave(b *testing.B) {
	f, _, err := Open(b.TempDir(), false, nil)
	must(b, err)
	defer f.Close()
	s := State{Model: []tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{19166})}}
	for ; b.Loop(); s.Round++ {
		must(b, f.Save(s, lineOf(s.Round)))
	}
}
