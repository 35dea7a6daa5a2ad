package checkpoint

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// The limit lets checkpoints through, and tears the history's line when that file reaches it.
func TestFileSizeLimit(t *testing.T) {
	const limit = 1000
	if dir := os.Getenv(childDir); dir != "" {
		must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: limit, Max: limit}))
		t.Fatal(saveUntilFailure(dir))
	}
	dir, fits := t.TempDir(), 0
	for len(linesOf(upTo(fits+1)...)) <= limit {
		fits++
	}
	output, _ := child(t, dir).CombinedOutput()
	contains(t, string(output), "the disk is full")
	if log := resumes(t, dir, fits, linesOf(upTo(fits)...)); log != "" {
		t.Error(log)
	}
}

// The child mounts a small tmpfs in a namespace of its own, which ends with it.
func TestFullDisk(t *testing.T) {
	const unavailable = "cannot mount a tmpfs"
	dir := os.Getenv(childDir)
	if dir == "" {
		cmd := child(t, t.TempDir())
		cmd.Args = append(cmd.Args, "-test.v")
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		output, err := cmd.CombinedOutput()
		if _, ran := err.(*exec.ExitError); err != nil && !ran || strings.Contains(string(output), unavailable) { //nolint:errorlint // never wrapped
			t.Skipf("%s here: %v %s", unavailable, err, output)
		} else if err != nil {
			t.Fatalf("%s", output)
		}
		return
	}
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"); err != nil {
		t.Skip(unavailable, err)
	}
	for name, c := range map[string]struct {
		size  int
		want  string
		saved int
	}{
		"no room for the checkpoint": {2 << 20, "saving round 2: the disk is full", 1},
		"no room for the model file": {600 << 10, "round 2 is saved, but not its model.safetensors: the disk is full", 2},
	} {
		run := filepath.Join(dir, name)
		f, _, err := Open(run, false, nil)
		must(t, err)
		for round := range 2 {
			must(t, f.Save(stateOf(round), lineOf(round)))
		}
		model := read(t, run, ModelFile)
		contains(t, f.Save(State{Round: 2, Model: []tensor.Tensor{tensor.Zeros("w", tensor.Uint8, []int{c.size})}}, lineOf(2)), c.want)
		if err := f.Close(); isFull(err) != (c.saved == 2) {
			t.Errorf("%s: Close returned %v", name, err)
		}
		if string(read(t, run, ModelFile)) != string(model) {
			t.Errorf("%s: the model file changed", name)
		}

		must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT, "size=4m"))
		f, state, err := Open(run, true, nil)
		must(t, err)
		if state.Round != c.saved || string(read(t, run, HistoryFile)) != linesOf(upTo(c.saved)...) {
			t.Errorf("%s: resumed after round %d with %s", name, state.Round, read(t, run, HistoryFile))
		}
		must(t, f.Close())
		must(t, os.RemoveAll(run))
		must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT, "size=1m"))
	}
}
