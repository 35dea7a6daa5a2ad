package checkpoint

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

// The files in a run's folder that users read.
const (
	ModelFile   = "model.safetensors"
	BestFile    = "best.safetensors"
	HistoryFile = "history.jsonl"
)

const (
	lockFile       = ".lock"
	checkpointsDir = "checkpoints"
	asideDir       = "set-aside"
)

func (f *Folder) path(name string) string { return filepath.Join(f.dir, name) }

func checkpointName(round int) string { return fmt.Sprintf("round-%06d.ckpt", round) }

func (f *Folder) checkpointPath(round int) string {
	return filepath.Join(f.dir, checkpointsDir, checkpointName(round))
}

// listCheckpoints returns the rounds that have a checkpoint file, rising.
func (f *Folder) listCheckpoints() ([]int, error) {
	entries, err := os.ReadDir(f.path(checkpointsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var rounds []int
	for _, entry := range entries {
		var round int
		if _, err := fmt.Sscanf(entry.Name(), "round-%d", &round); err == nil && round >= 0 && entry.Name() == checkpointName(round) {
			rounds = append(rounds, round)
		}
	}
	slices.Sort(rounds)
	return rounds, nil
}

// findResult returns the name of a file that a new run would overwrite, if there is one.
func (f *Folder) findResult() string {
	for _, name := range []string{ModelFile, BestFile, HistoryFile} {
		if info, err := os.Stat(f.path(name)); err == nil && (info.Size() > 0 || info.IsDir()) {
			return name
		}
	}
	return ""
}

// removeLeftovers frees the space of files that a killed server was writing. They do no other
// harm, so errors are ignored.
func (f *Folder) removeLeftovers() {
	for _, dir := range []string{f.dir, f.path(checkpointsDir), f.path(asideDir)} {
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			if atomicfile.IsLeftover(entry.Name()) {
				os.Remove(filepath.Join(dir, entry.Name()))
			}
		}
	}
}

// asidePath returns an unused path at which to keep what the file at path holds.
func (f *Folder) asidePath(path string) (string, error) {
	if err := os.MkdirAll(f.path(asideDir), 0o777); err != nil {
		return "", err
	}
	stem, extension, _ := strings.Cut(filepath.Base(path), ".")
	for i := 1; ; i++ {
		aside := filepath.Join(f.dir, asideDir, fmt.Sprintf("%s.%d.%s", stem, i, extension))
		if _, err := os.Lstat(aside); errors.Is(err, fs.ErrNotExist) {
			return aside, nil
		} else if err != nil {
			return "", err
		}
	}
}

func (f *Folder) moveAside(path string) (string, error) {
	aside, err := f.asidePath(path)
	if err != nil {
		return "", err
	}
	return aside, os.Rename(path, aside)
}

func (f *Folder) writeAside(path string, data []byte) (string, error) {
	aside, err := f.asidePath(path)
	if err != nil {
		return "", err
	}
	return aside, atomicfile.Write(aside, atomicfile.Pieces(data))
}
