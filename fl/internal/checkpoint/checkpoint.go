// Package checkpoint keeps a run's folder: its model, its history and the checkpoints to resume from.
//
// A round is committed at the moment its checkpoint gets its name. The history is appended to
// before that and the model refreshed after, and resuming brings both back in line with the
// checkpoint. So a process may be killed at any moment.
package checkpoint

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/gofrs/flock"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/tensor"
)

const keep = 3 // checkpoints

// State is all that a run needs to go on after Round.
type State struct {
	Round           int
	Model, Strategy []tensor.Tensor
	Run             json.RawMessage // the runtime's own, kept byte for byte
	Best            bool            // only for Save: Model also goes to BestFile
}

// A Folder is a run's folder, locked against other servers. It is safe for concurrent use.
type Folder struct {
	dir  string
	log  *slog.Logger
	lock *flock.Flock

	mu         sync.Mutex
	history    *history // nil once closed
	rounds     []int    // of the checkpoints on disk, rising
	modelStale bool     // ModelFile is behind the last checkpoint
}

// Open creates and locks dir. The lock ends with Close or with the process.
//
// Without resume it refuses a folder that holds a run. With resume it returns the state in the last
// good checkpoint, and logs what it had to repair. The state is nil for a new run, whose first Save
// must be that of round 0.
func Open(dir string, resume bool, log *slog.Logger) (*Folder, *State, error) {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, nil, fmt.Errorf("creating the run folder: %w", explain(err))
	}
	f := &Folder{dir: dir, log: log, lock: flock.New(filepath.Join(dir, lockFile))}
	if locked, err := f.lock.TryLock(); err != nil {
		return nil, nil, fmt.Errorf("locking the run folder %s: %w", dir, explain(err))
	} else if !locked {
		return nil, nil, fmt.Errorf("the run folder %s is in use by another server: stop that one, or choose another folder", dir)
	}
	state, err := f.open(resume)
	if err != nil {
		return nil, nil, errors.Join(explain(err), f.lock.Close())
	}
	return f, state, nil
}

func (f *Folder) open(resume bool) (state *State, err error) {
	if f.rounds, err = f.listCheckpoints(); err != nil {
		return nil, err
	}
	switch result := f.findResult(); {
	case len(f.rounds) > 0 && !resume:
		return nil, fmt.Errorf("%s already holds a run: continue it with --resume, or choose another folder", f.dir)
	case len(f.rounds) == 0 && result != "":
		return nil, fmt.Errorf("%s already holds %s, but no checkpoint to resume from: choose another folder", f.dir, result)
	}
	f.removeLeftovers()
	if len(f.rounds) > 0 {
		if state, err = f.resume(); err != nil {
			return nil, err
		}
	}
	if err := os.MkdirAll(f.path(checkpointsDir), 0o777); err != nil {
		return nil, err
	}
	f.history, err = openHistory(f.path(HistoryFile))
	return state, err
}

// Save commits a round: its state, and its line of history, which is nil for round 0. It keeps no
// reference to either. If it fails, the rounds saved before are intact.
func (f *Folder) Save(s State, historyLine []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.commit(s, historyLine); err != nil {
		return fmt.Errorf("saving round %d: %w", s.Round, explain(err))
	}
	f.prune()
	if s.Best { // after the commit, so that RestoreBest can make up for a failure
		if err := tensor.Save(f.path(BestFile), s.Model); err != nil {
			f.modelStale = true
			return fmt.Errorf("round %d is saved, but not its %s: %w", s.Round, BestFile, explain(err))
		}
	}
	err := f.writeModel(s.Model)
	switch f.modelStale = err != nil; {
	case isFull(err):
		return fmt.Errorf("round %d is saved, but not its %s: %w", s.Round, ModelFile, explain(err))
	case err != nil: // as on Windows while another program reads the file: no reason to end a run
		f.log.Warn("could not refresh the model file; trying again after the next round", "error", err)
	}
	return nil
}

func (f *Folder) commit(s State, historyLine []byte) error {
	if f.history == nil {
		return fs.ErrClosed
	}
	if s.Round < 0 || len(f.rounds) > 0 && s.Round < slices.Max(f.rounds) {
		return fmt.Errorf("rounds must rise from 0, and the folder has rounds %v", f.rounds)
	}
	return f.history.append(historyLine, func(m mark) error {
		fill, err := encode(s, m)
		if err != nil {
			return err
		}
		if err := atomicfile.Write(f.checkpointPath(s.Round), fill); err != nil {
			return err
		}
		f.rounds = slices.Compact(append(f.rounds, s.Round))
		return nil
	})
}

func (f *Folder) prune() {
	for ; len(f.rounds) > keep; f.rounds = f.rounds[1:] {
		if err := os.Remove(f.checkpointPath(f.rounds[0])); err != nil && !errors.Is(err, fs.ErrNotExist) {
			f.log.Warn("could not remove an old checkpoint", "error", err)
		}
	}
}

// writeModel does not wait for the disk: Close does, and after a power cut resume writes it again.
func (f *Folder) writeModel(model []tensor.Tensor) error {
	pieces, err := tensor.Encode(model, nil)
	if err != nil {
		return err
	}
	return atomicfile.WriteUnsynced(f.path(ModelFile), atomicfile.Pieces(pieces...))
}

// History calls each with every saved line in order, without its newline, until each fails.
// each must not call f's methods.
func (f *Folder) History(each func(line []byte) error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.history == nil {
		return fs.ErrClosed
	}
	return f.history.read(each)
}

// Close makes sure that the model file is the last saved round's and on disk, and releases the lock.
// Calling it again does nothing.
func (f *Folder) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.history == nil {
		return nil
	}
	err := errors.Join(explain(f.finishModel()), f.history.file.Close(), f.lock.Close())
	f.history = nil
	return err
}

func (f *Folder) finishModel() error {
	if len(f.rounds) == 0 {
		return nil
	}
	if !f.modelStale && syncFile(f.path(ModelFile)) == nil {
		return nil
	}
	data, err := os.ReadFile(f.checkpointPath(slices.Max(f.rounds)))
	if err != nil {
		return err
	}
	state, _, err := decode(data)
	if err != nil {
		return fmt.Errorf("restoring %s from the last checkpoint: %w", ModelFile, err)
	}
	return tensor.Save(f.path(ModelFile), state.Model)
}

func syncFile(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}
