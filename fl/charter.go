package fl

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

// LoadCharter reads a charter's file.
func LoadCharter(path string) (*charter.Charter, error) {
	text, err := textfile.Read(path, charter.MaxSize)
	if err != nil {
		return nil, fmt.Errorf("charter: %w", err)
	}
	c, err := charter.Parse([]byte(text))
	if err != nil {
		return nil, fmt.Errorf("charter %s: %w", path, err)
	}
	return c, nil
}

// charterTask returns what a charter checks of a task. Its hash covers the deadline too, since a
// trainer that is hurried may learn nothing.
func charterTask(task wire.Task, model Parameters, modelHash [32]byte, config Config) charter.Task {
	hash := taskHash(modelHash, task.Config)
	return charter.Task{
		Model: model, Configs: []map[string]any{config},
		Hash: sha256.Sum256(binary.LittleEndian.AppendUint64(hash[:], uint64(task.TimeoutMillis))),
	}
}

// agree returns the charter's value of a setting, or an error if another one was given.
func agree[T comparable](what string, given, chartered T) (T, error) {
	var unset T
	if given != unset && given != chartered {
		return chartered, fmt.Errorf("%s is %v, but the charter has %v", what, given, chartered)
	}
	return chartered, nil
}

// rosterUnder returns the roster of a charter, or an error if another one was given.
func rosterUnder(terms charter.Terms, given *Roster) (*Roster, error) {
	roster := newRoster()
	for role, listed := range map[Role]map[string]charter.Key{RoleClient: terms.Clients, RoleDecryptor: terms.Decryptors} {
		for name, key := range listed {
			roster.list(role, name, wire.Identity(key))
		}
		if given == nil {
			continue
		}
		other := given.Keys(role)
		for _, name := range slices.Sorted(maps.Keys(other)) {
			if other[name] != listed[name] {
				return nil, fmt.Errorf("the roster has %s %q with the key %v, but the charter does not: leave the roster out", role, name, other[name])
			}
		}
		if len(other) != len(listed) {
			return nil, fmt.Errorf("the roster lists %s, but the charter has %d: leave the roster out", count(len(other), string(role)), len(listed))
		}
	}
	return roster, nil
}

// fingerprintOf words the charter that a peer says it has.
func fingerprintOf(digest []byte) string {
	if len(digest) != len(charter.Digest{}) {
		return "no charter"
	}
	return "charter " + charter.Digest(digest).String()
}

// digestOf returns what stands for a charter in a handshake, and nil for none.
func digestOf(c *charter.Charter) []byte {
	if c == nil {
		return nil
	}
	digest := c.Digest()
	return digest[:]
}
