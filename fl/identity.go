package fl

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/nodename"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	identityFormat  = "nfsa-identity"
	maxIdentityFile = 4 << 10
)

var keyEncoding = base64.RawURLEncoding.Strict()

// An Identity is a node's name and long-term Ed25519 key.
type Identity struct {
	name string
	dir  string // of its file, where its ledgers go; empty until it is saved
	// key is behind a function so that no formatting verb or logger can print it.
	key func() ed25519.PrivateKey
}

// NewIdentity makes an identity. Its name is one word.
func NewIdentity(name string) (*Identity, error) {
	seed := make([]byte, ed25519.SeedSize)
	_, _ = rand.Read(seed) // it never fails
	return identityFromSeed(name, seed)
}

func identityFromSeed(name string, seed []byte) (*Identity, error) {
	if err := nodename.CheckWord(name); err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed)
	return &Identity{name: name, key: func() ed25519.PrivateKey { return key }}, nil
}

// LoadIdentity reads a file that [Identity.Save] wrote. It refuses one that others can read.
func LoadIdentity(path string) (*Identity, error) {
	text, err := textfile.Read(path, maxIdentityFile)
	if err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	identity, err := parseIdentity(text)
	if err != nil {
		return nil, fmt.Errorf("identity %s: %w", path, err)
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	if runtime.GOOS != "windows" && info.Mode().Perm()&0o077 != 0 {
		return nil, fmt.Errorf("identity %s is open to other users (mode %03o): run chmod 600 on it", path, info.Mode().Perm())
	}
	identity.dir = folderOf(path)
	return identity, nil
}

// folderOf is the same by whichever path or link a file is reached, so that no identity gets a
// second ledger by accident. It is empty for a pipe.
func folderOf(path string) string {
	path, err := filepath.EvalSymlinks(path)
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err != nil {
		return ""
	}
	return filepath.Dir(path)
}

// parseIdentity quotes nothing from text in its errors, since any of it may be the secret.
func parseIdentity(text string) (*Identity, error) {
	words := strings.Fields(text)
	if len(words) < 2 || words[0] != identityFormat {
		return nil, errors.New("this is not an identity file: make one with fl-client keygen")
	}
	if words[1] != "v1" {
		return nil, errors.New("its version is not v1: upgrade nfsa")
	}
	if len(words) != 6 || words[2] != "name" || words[4] != "secret" {
		return nil, errors.New("it is damaged: it must have one name line and one secret line")
	}
	seed, err := keyEncoding.DecodeString(words[5])
	if err != nil || len(seed) != ed25519.SeedSize {
		return nil, errors.New("its secret is damaged")
	}
	return identityFromSeed(words[3], seed)
}

// Save writes the identity to a new file that only its owner can read. It never replaces a file.
func (id *Identity) Save(path string) error {
	if err := id.check(); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("identity: %w: choose another path, since a key that is lost cannot be made again", err)
	} else if err != nil {
		return fmt.Errorf("identity: %w", err)
	}
	_, err = fmt.Fprintf(file, "%s v1\nname %s\nsecret %s\n", identityFormat, id.name, keyEncoding.EncodeToString(id.key().Seed()))
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(fmt.Errorf("identity: %w", err), os.Remove(path))
	}
	id.dir = cmp.Or(id.dir, folderOf(path))
	return nil
}

// Name returns the identity's name.
func (id *Identity) Name() string {
	if id.check() != nil {
		return ""
	}
	return id.name
}

// RosterLine returns the line that admits this identity in a role. It holds no secret.
func (id *Identity) RosterLine(role Role) string {
	if id.check() != nil {
		return ""
	}
	return fmt.Sprintf("%s %s %v", role, id.name, id.Key())
}

// Key returns the public half of the identity.
func (id *Identity) Key() charter.Key {
	if id.check() != nil {
		return charter.Key{}
	}
	return charter.Key(wire.IdentityOf(id.key()))
}

func (id *Identity) check() error {
	if id == nil || id.key == nil {
		return errors.New("the identity is empty: use NewIdentity or LoadIdentity")
	}
	return nil
}

// Fingerprint returns the text by which nodes pin a server's DER certificate: see
// [NodeConfig.Certificate].
func Fingerprint(certificate []byte) string { return wire.Fingerprint(certificate) }
