package checkpoint

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const begunFormat = "nfsa-begun v1\nround %d\n"

func (f *Folder) begunPath() string { return filepath.Join(f.dir, checkpointsDir, "begun") }

// Begin notes that a round's tasks are about to go out, for a run that must not send them twice.
func (f *Folder) Begin(round int) error {
	return explain(atomicfile.WriteSmall(f.begunPath(), fmt.Appendf(nil, begunFormat, round)))
}

// Begun returns the last round given to Begin, or 0. If that is unreadable, it is taken to be the
// one after saved.
func (f *Folder) Begun(saved int) (round int) {
	text, err := textfile.Read(f.begunPath(), 1<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return 0
	}
	if _, err := fmt.Sscanf(text, begunFormat, &round); err != nil {
		f.log.Warn("the note of the last round that was begun is damaged: giving up the next one", "file", f.begunPath())
		return saved + 1
	}
	return round
}
