package fl

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/nodename"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	rosterFormat  = "nfsa-roster"
	maxRosterFile = 32 << 20
)

// A Role is what a node does in a run.
type Role string

// The two roles.
const (
	RoleClient    Role = wire.RoleClient
	RoleDecryptor Role = wire.RoleDecryptor
)

// A Roster lists who may take part in a run. Its text has a line for each node, as
// [Identity.RosterLine] writes it, and comments after #:
//
//	client    site-a  ed25519:Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE
//	decryptor auditor ed25519:11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo
//
// The committee is drawn from the decryptors or, if the roster has none, from the clients.
type Roster struct {
	names   map[wire.Identity]string
	keys    map[string]wire.Identity
	members map[Role]map[wire.Identity]bool
}

// LoadRoster reads a roster file.
func LoadRoster(path string) (*Roster, error) {
	text, err := textfile.ReadJoined(path, maxRosterFile)
	if err != nil {
		return nil, fmt.Errorf("roster: %w", err)
	}
	roster, err := ParseRoster(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return roster, nil
}

func newRoster() *Roster {
	return &Roster{
		names:   map[wire.Identity]string{},
		keys:    map[string]wire.Identity{},
		members: map[Role]map[wire.Identity]bool{RoleClient: {}, RoleDecryptor: {}},
	}
}

// ParseRoster reads a roster's text.
func ParseRoster(text string) (*Roster, error) {
	r := newRoster()
	for i, line := range strings.Split(text, "\n") {
		if err := r.addLine(line); err != nil {
			return nil, fmt.Errorf("roster line %d: %w", i+1, err)
		}
	}
	if len(r.names) == 0 {
		return nil, errors.New("the roster lists nobody: add the lines that fl-client keygen prints")
	}
	return r, nil
}

// cat runs a file that lacks its last line end into the next one.
var (
	entryRunsOn   = regexp.MustCompile(`(\sed25519:[\w-]{43}|nfsa-roster\s+v1)((?i:client|decryptor)\s|nfsa-roster\s)`)
	commentRunsOn = regexp.MustCompile(`[\pL\pN.)](?:client|decryptor)\s+(\S+)\s+ed25519:[\w-]{43}`)
)

func (r *Roster) addLine(line string) error {
	// Byte-order marks and the like come with joined files and pasted text. No name may have one.
	line = strings.Map(func(c rune) rune {
		if unicode.Is(unicode.Cf, c) {
			return -1
		}
		return c
	}, line)
	entries, comment, _ := strings.Cut(line, "#")
	if match := commentRunsOn.FindStringSubmatch(comment); match != nil {
		return fmt.Errorf("its comment runs into the entry of %.40q: put a line end before that entry, or a space to keep it in the comment", match[1])
	}
	for entries != "" {
		end := len(entries)
		if at := entryRunsOn.FindStringSubmatchIndex(entries); at != nil {
			end = at[3]
		}
		if err := r.add(strings.Fields(entries[:end])); err != nil {
			return err
		}
		entries = entries[end:]
	}
	return nil
}

func (r *Roster) add(words []string) error {
	switch {
	case len(words) == 0:
		return nil
	case words[0] == identityFormat:
		return errors.New("this is a secret identity file: a roster takes the line that fl-client keygen prints")
	case words[0] == rosterFormat && len(words) == 2:
		if words[1] != "v1" {
			return fmt.Errorf("version %.20q is not v1: upgrade nfsa", words[1])
		}
		return nil
	case len(words) != 3:
		return fmt.Errorf("it has %s, but needs a role, a name and a key, with spaces between them", count(len(words), "word"))
	}

	role, name := Role(strings.ToLower(words[0])), words[1]
	if role != RoleClient && role != RoleDecryptor {
		return fmt.Errorf("role %.40q is neither %s nor %s", words[0], RoleClient, RoleDecryptor)
	}
	if err := nodename.Check(name); err != nil {
		return err
	}
	var public charter.Key
	if err := public.UnmarshalText([]byte(words[2])); err != nil {
		return fmt.Errorf("the key of %q %w", name, err)
	}
	key := wire.Identity(public)
	if other, ok := r.names[key]; ok && other != name {
		return fmt.Errorf("%q has the same key as %q", name, other)
	}
	if other, ok := r.keys[name]; ok && other != key {
		return fmt.Errorf("%q is listed with two different keys", name)
	}
	r.list(role, name, key)
	return nil
}

func (r *Roster) list(role Role, name string, key wire.Identity) {
	r.names[key], r.keys[name], r.members[role][key] = name, key, true
}

// Keys returns those who have a role, by name, as [charter.Terms] takes them.
func (r *Roster) Keys(role Role) map[string]charter.Key {
	keys := map[string]charter.Key{}
	if r != nil {
		for key := range r.members[role] {
			keys[r.names[key]] = charter.Key(key)
		}
	}
	return keys
}

// admit checks a node that has proved that it holds identity.
func (r *Roster) admit(name string, role Role, identity wire.Identity) error {
	listed, known := r.names[identity]
	_, nameListed := r.keys[name]
	switch {
	case !known && nameListed:
		return fmt.Errorf("the roster has a different key for %q", name)
	case !known:
		return fmt.Errorf("the identity of %q is not on the roster", name)
	case listed != name:
		return fmt.Errorf("this identity is on the roster as %q, not %q", listed, name)
	case !r.members[role][identity]:
		return fmt.Errorf("%q is on the roster, but not as a %s", name, role)
	}
	return nil
}

// committeeRole returns the role from which the committee is drawn.
func (r *Roster) committeeRole() Role {
	if r.count(RoleDecryptor) > 0 {
		return RoleDecryptor
	}
	return RoleClient
}

// threshold returns the default threshold of the largest default committee that r allows.
func (r *Roster) threshold() int {
	return leastThreshold(r.count(r.committeeRole()))
}

func (r *Roster) count(role Role) int { return len(r.members[role]) }
