package checkpoint

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func checkpointIn(dir string, round int) string {
	return filepath.Join(dir, checkpointsDir, checkpointName(round))
}

func TestDamagedCheckpointGivesWayToTheLastGoodOne(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"empty":           func([]byte) []byte { return nil },
		"torn":            func(b []byte) []byte { return b[:len(b)/2] },
		"zeroed":          func(b []byte) []byte { return make([]byte, len(b)) },
		"flipped bit":     func(b []byte) []byte { b[len(b)/2] ^= 1; return b },
		"flipped version": func(b []byte) []byte { b[len(magic)] ^= 2; return b },
		"another round's": func([]byte) []byte { return read(t, "testdata/v1.ckpt") },
	} {
		t.Run(name, func(t *testing.T) {
			dir := newRun(t, 4)
			edit(t, checkpointIn(dir, 4), damage)
			edit(t, checkpointIn(dir, 3), damage)
			before := files(t, dir)
			log := resumes(t, dir, 2, linesOf(1, 2))
			contains(t, log, "round-000004.ckpt: ")
			contains(t, log, "WARN msg=\"a checkpoint is damaged")
			after := files(t, filepath.Join(dir, asideDir))
			if !maps.Equal(after, map[string]string{
				"round-000003.1.ckpt": before["checkpoints/round-000003.ckpt"],
				"round-000004.1.ckpt": before["checkpoints/round-000004.ckpt"],
				"model.1.safetensors": before[ModelFile],
				"history.1.jsonl":     linesOf(3, 4),
			}) {
				t.Errorf("set aside: %q", after)
			}
		})
	}
}

func TestOverlongCheckpointIsNotReadWhole(t *testing.T) {
	path := checkpointIn(newRun(t, 1), 1)
	whole, err := readCheckpoint(path)
	if err != nil || !bytes.Equal(whole, read(t, path)) {
		t.Fatalf("got %d bytes, %v", len(whole), err)
	}
	if err := os.Truncate(path, 64<<20); err != nil {
		t.Fatal(err)
	}
	start, err := readCheckpoint(path)
	if _, _, damage := decode(start); err != nil || damage == nil || len(start) >= len(whole) {
		t.Errorf("got %d bytes, %v, %v", len(start), err, damage)
	}
}

func TestNoGoodCheckpointIsAnError(t *testing.T) {
	dir := newRun(t, 1)
	for round := range 2 {
		edit(t, checkpointIn(dir, round), func(b []byte) []byte { return b[:len(b)-1] })
	}
	refused(t, dir, true, "every checkpoint")
}

func TestNewerFormatIsNotDamage(t *testing.T) {
	dir := newRun(t, 2)
	edit(t, checkpointIn(dir, 2), func([]byte) []byte { return append(preamble(2), "anything"...) })
	refused(t, dir, true, "newer nfsa, in format 2")
}

func TestHistoryIsRepaired(t *testing.T) {
	const damaged = "history is damaged"
	clean := linesOf(1, 2, 3)
	for name, c := range map[string]struct{ file, want, aside, log string }{
		"uncommitted line": {linesOf(1, 2, 3, 4), clean, linesOf(4), "beyond the checkpoint"},
		"torn line":        {clean + `{"rou`, clean, `{"rou`, "beyond the checkpoint"},
		"cut short":        {file: clean[:len(clean)-5], want: linesOf(1, 2), log: damaged},
		"garbled":          {file: linesOf(1) + "\x00\xff\x00\n" + linesOf(3, 3, 4), want: linesOf(1, 3), log: damaged},
		"saved by Notepad": {file: "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"), want: clean, log: damaged},
	} {
		t.Run(name, func(t *testing.T) {
			dir := newRun(t, 3)
			edit(t, filepath.Join(dir, HistoryFile), func([]byte) []byte { return []byte(c.file) })
			contains(t, resumes(t, dir, 3, c.want), c.log)
			if c.aside == "" {
				c.aside = c.file
			}
			if got := string(read(t, dir, asideDir, "history.1.jsonl")); got != c.aside {
				t.Errorf("set aside %q, want %q", got, c.aside)
			}
		})
	}
}

func TestEditThatKeepsTheLengthIsReported(t *testing.T) {
	dir := newRun(t, 1)
	edit(t, filepath.Join(dir, HistoryFile), func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("ok"), []byte("no")) })
	contains(t, resumes(t, dir, 1, `{"round":1,"status":"no"}`+"\n"), "was edited")
}

func TestCheckpointAloneIsEnough(t *testing.T) {
	dir := newRun(t, 3)
	must(t, os.Remove(filepath.Join(dir, HistoryFile)))
	must(t, os.Remove(filepath.Join(dir, ModelFile)))
	contains(t, resumes(t, dir, 3, ""), "history is missing")
}

func TestNothingSetAsideIsOverwritten(t *testing.T) {
	dir := newRun(t, 1)
	for i, text := range []string{"first", "second"} {
		edit(t, filepath.Join(dir, ModelFile), func([]byte) []byte { return []byte(text) })
		resumes(t, dir, 1+2*i, linesOf(upTo(1+2*i)...))
	}
	if got := slices.Sorted(maps.Values(files(t, filepath.Join(dir, asideDir)))); !slices.Equal(got, []string{"first", "second"}) {
		t.Errorf("set aside %q", got)
	}
}

// A kill between a commit and the model's file leaves that of the round before.
func TestAnEarlierRoundsModelIsNotSetAside(t *testing.T) {
	for _, behind := range []int{2, 3} {
		dir := newRun(t, 4)
		edit(t, filepath.Join(dir, ModelFile), func([]byte) []byte { return read(t, newRun(t, behind), ModelFile) })
		resumes(t, dir, 4, linesOf(upTo(4)...))
		if aside, _ := os.ReadDir(filepath.Join(dir, asideDir)); len(aside) > 0 {
			t.Errorf("with the model of round %d, it set aside %v", behind, aside)
		}
	}
}
