package checkpoint

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

// resume returns the last good state, and makes the folder agree with it. Whatever it takes out
// goes to asideDir first, and being killed midway leaves a folder that can be resumed again.
func (f *Folder) resume() (*State, error) {
	state, committed, err := f.lastGood()
	if err != nil {
		return nil, err
	}
	if err := f.repairHistory(state.Round, committed); err != nil {
		return nil, err
	}
	return state, f.repairModel(state)
}

// lastGood changes nothing unless it finds a good checkpoint.
func (f *Folder) lastGood() (*State, mark, error) {
	var damage []string // newest first
	for i, round := range slices.Backward(f.rounds) {
		path := f.checkpointPath(round)
		data, err := readCheckpoint(path)
		if err != nil {
			return nil, mark{}, fmt.Errorf("%w (to resume from an earlier checkpoint, move this one away)", err)
		}
		state, committed, err := decode(data)
		if errors.Is(err, errNewer) {
			return nil, mark{}, fmt.Errorf("%s: %w", path, err)
		}
		if err == nil && state.Round != round {
			err = fmt.Errorf("it holds round %d", state.Round)
		}
		if err != nil {
			damage = append(damage, fmt.Sprintf("%s: %v", checkpointName(round), err))
			continue
		}
		for j, cause := range damage {
			aside, err := f.moveAside(f.checkpointPath(f.rounds[len(f.rounds)-1-j]))
			if err != nil {
				return nil, mark{}, err
			}
			f.log.Warn("a checkpoint is damaged; using the last good one", "cause", cause, "round", round, "kept", aside)
		}
		f.rounds = f.rounds[:i+1]
		return state, committed, nil
	}
	return nil, mark{}, fmt.Errorf("every checkpoint in %s is damaged (%s): restore one from a backup, or start a run in another folder from this one's %s",
		f.dir, strings.Join(damage, "; "), ModelFile)
}

// readCheckpoint returns a file's bytes, or only its first ones if they show that it is not a whole
// checkpoint of this version. Those are enough for decode to refuse it.
func readCheckpoint(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	start, err := io.ReadAll(io.LimitReader(file, int64(headSize)))
	if err != nil || statedSize(start) != uint64(info.Size()) {
		return start, err
	}
	data := make([]byte, info.Size())
	_, err = file.ReadAt(data, 0)
	return data, err
}

func (f *Folder) repairHistory(round int, committed mark) error {
	path := f.path(HistoryFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if committed.Length > 0 {
			f.log.Warn("the history is missing; it starts again with the next round", "file", path)
		}
		return nil
	} else if err != nil {
		return err
	}
	if n := committed.Length; n <= uint64(len(data)) && sha256.Sum256(data[:n]) == committed.Hash {
		if n == uint64(len(data)) {
			return nil
		}
		aside, err := f.writeAside(path, data[n:])
		if err != nil {
			return err
		}
		f.log.Info("the history goes beyond the checkpoint; what follows it will be run again", "round", round, "kept", aside)
		return os.Truncate(path, int64(n))
	}

	salvaged := salvage(data, round)
	original := path
	if !bytes.Equal(salvaged, data) {
		if original, err = f.writeAside(path, data); err != nil {
			return err
		}
		if err := atomicfile.Write(path, atomicfile.Pieces(salvaged)); err != nil {
			return err
		}
	}
	f.log.Warn("the history is damaged or was edited; going on with its readable lines",
		"lines", bytes.Count(salvaged, []byte("\n")), "round", round, "kept", original)
	return nil
}

// salvage returns the lines of a history that are still JSON, one for each round up to last.
func salvage(data []byte, last int) []byte {
	if text, err := textfile.Decode(data); err == nil { // an editor may have changed the encoding
		data = []byte(text)
	}
	var kept []byte
	seen := map[int]bool{}
	for line := range bytes.Lines(data) {
		var fields struct{ Round int }
		if json.Unmarshal(line, &fields) == nil && fields.Round >= 1 && fields.Round <= last && !seen[fields.Round] {
			seen[fields.Round] = true
			kept = append(append(kept, bytes.TrimSpace(line)...), '\n')
		}
	}
	return kept
}

// repairModel sets a different model file aside: after a damaged checkpoint it may be the only
// copy of a later round. An earlier round's, which a kill just after a commit leaves, is only replaced.
func (f *Folder) repairModel(s *State) error {
	digest, err := Digest(s.Model)
	if err != nil {
		return err
	}
	same, aside, err := f.keepOnly(f.path(ModelFile), digest, f.rounds[:len(f.rounds)-1]...)
	if same || err != nil {
		return err
	}
	if aside != "" {
		f.log.Info("the model file is not the checkpoint's; writing it again", "round", s.Round, "kept", aside)
	}
	return f.writeModel(s.Model)
}

// modelDigestIn returns the [Digest] of a checkpoint's model without holding it in memory, or "" if it cannot.
func (f *Folder) modelDigestIn(round int) string {
	file, err := os.Open(f.checkpointPath(round))
	if err != nil {
		return ""
	}
	defer file.Close()
	start, err := io.ReadAll(io.LimitReader(file, int64(headSize)))
	h, ok := statedHeader(start)
	if err != nil || !ok {
		return ""
	}
	at := int64(headSize+len(padding(h.Sizes[0]))) + int64(h.Sizes[0])
	digest, err := digestOf(io.NewSectionReader(file, at, int64(h.Sizes[1])))
	if err != nil {
		return ""
	}
	return digest
}
