package fl

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/gofrs/flock"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const maxLedgerFile = 16 << 10

var errLedgerInUse = fmt.Errorf("%w: it is in use by another process: stop that one", charter.ErrLedger)

// OpenParty joins an identity to a charter in one role, with its ledger in a file. [Join] and
// [Decrypt] do so themselves: this is for programs with their own transport.
//
// The file is in dir or, if that is empty, beside the identity's. No other process can use it until
// the caller closes ledger.
func OpenParty(c *charter.Charter, identity *Identity, role Role, dir string) (_ *charter.Party, ledger io.Closer, err error) {
	file, err := ledgerOf(c, identity, role, dir)
	if err != nil {
		return nil, nil, err
	}
	text, err := file.open()
	var party *charter.Party
	if err == nil {
		party, err = c.Join(identity.key(), charter.Role(role), text, file.save)
	}
	if err != nil {
		return nil, nil, errors.Join(fmt.Errorf("%s %q cannot take part, because %w", role, identity.name, file.explain(err)), file.Close())
	}
	return party, file, nil
}

// A Ledger is what a node has on record under one charter, in one role.
type Ledger struct {
	Found     bool // false if the study is new to the node
	LastRound int
	Epsilon   float64 // what a client has spent, at the charter's delta
}

// ReadLedger reads the ledger that [OpenParty] would use. It changes nothing, and works while the node runs.
func ReadLedger(c *charter.Charter, identity *Identity, role Role, dir string) (Ledger, error) {
	file, err := ledgerOf(c, identity, role, dir)
	if err != nil {
		return Ledger{}, err
	}
	text, err := file.read()
	if err != nil {
		return Ledger{}, file.explain(err)
	}
	party, err := c.Join(identity.key(), charter.Role(role), text, func(string) error { return nil })
	if err != nil {
		return Ledger{}, file.explain(err)
	}
	return Ledger{Found: text != "", LastRound: party.LastRound(), Epsilon: party.Spent()}, nil
}

func ledgerOf(c *charter.Charter, id *Identity, role Role, dir string) (*ledgerFile, error) {
	if err := id.check(); err != nil {
		return nil, err
	}
	key := id.Key()
	if _, err := c.NameOf(key, charter.Role(role)); err != nil {
		return nil, fmt.Errorf("%q: %w", id.name, err)
	}
	if dir == "" && id.dir == "" {
		return nil, errors.New("a charter needs a ledger, which is kept beside the identity's file: save the identity, or name a folder for the ledger")
	}
	return placeLedger(fmt.Sprintf("%s-%x.%s.ledger", c.TermsWithoutRoster().ID, key[:4], role), id.dir, dir)
}

// placeLedger refuses a folder that would leave a ledger behind in home, beside the identity.
func placeLedger(name, home, dir string) (*ledgerFile, error) {
	usual, path := filepath.Join(home, name), filepath.Join(cmp.Or(dir, home), name)
	if old, err := os.Stat(usual); err == nil && home != "" {
		if chosen, err := os.Stat(path); err != nil || !os.SameFile(old, chosen) {
			return nil, fmt.Errorf("%w: there is one in %s, and a second would forget its rounds: move it to %s", charter.ErrLedger, usual, dir)
		}
	}
	return &ledgerFile{path: path}, nil
}

// A ledgerFile may be replaced whole, so its lock is a file of its own.
type ledgerFile struct {
	path string

	mu   sync.Mutex
	lock *flock.Flock // nil once closed
}

func (f *ledgerFile) open() (text string, err error) {
	if _, err := os.Stat(filepath.Dir(f.path)); err != nil { // a misspelt folder must not pass for a new node
		return "", fmt.Errorf("%w: %w", charter.ErrLedger, err)
	}
	f.lock = flock.New(f.path + ".lock")
	if locked, err := f.lock.TryLock(); err != nil {
		return "", fmt.Errorf("%w: %w", charter.ErrLedger, err)
	} else if !locked {
		return "", errLedgerInUse
	}
	return f.read()
}

// read returns no text for a new ledger.
func (f *ledgerFile) read() (text string, err error) {
	switch text, err = textfile.Read(f.path, maxLedgerFile); {
	case errors.Is(err, fs.ErrNotExist):
		return "", nil
	case err != nil:
		return "", fmt.Errorf("%w: it is damaged or unreadable: %w", charter.ErrLedger, err)
	}
	return text + "\n", nil // an empty file is damaged, not new
}

func (f *ledgerFile) explain(err error) error {
	if _, ok := errors.AsType[*fs.PathError](err); ok || errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w. The ledger needs a lasting folder that it can write to: name one with --ledger-dir", err)
	}
	return fmt.Errorf("%w (%s)", err, f.path)
}

func (f *ledgerFile) save(text string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lock == nil { // a trainer has outlasted its node
		return fs.ErrClosed
	}
	return atomicfile.WriteSmall(f.path, []byte(text))
}

func (f *ledgerFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	lock := f.lock
	if f.lock = nil; lock == nil {
		return nil
	}
	return lock.Close()
}
