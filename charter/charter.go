package charter

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/address"
	"github.com/nfsa-fl/nfsa/internal/scalar"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// leastHonest is the fewest honest uploads that a charter may promise: a sum of one is that one.
const leastHonest = 2

var errEmpty = errors.New("the charter is empty: use New or Parse")

// A Charter is checked [Terms]. It never changes, and is safe for concurrent use.
type Charter struct {
	terms  Terms
	text   string
	digest Digest
	plan   *privacy.Plan  // nil without a budget
	sites  map[Key]string // the clients' names
	seats  map[Key]int    // the members' places in the committee
}

// New fills in the defaults of t, and refuses terms that cannot work or would protect nobody.
func New(t Terms) (*Charter, error) {
	t = t.withDefaults()
	if err := t.check(); err != nil {
		return nil, err
	}
	plan, err := t.planPrivacy()
	if err != nil {
		return nil, err
	}
	c := &Charter{terms: t, plan: plan, sites: map[Key]string{}, seats: map[Key]int{}}
	for name, key := range t.Clients {
		c.sites[key] = name
	}
	for seat, name := range t.Committee.Members {
		key, _ := t.keyOf(name)
		c.seats[key] = seat
	}
	if c.text, err = t.text(); err != nil {
		return nil, err
	}
	content, err := decodeContent(c.text)
	c.digest = digestOf(content)
	return c, err
}

func (t Terms) withDefaults() Terms {
	t = t.clone().withVerifyDefaults()
	t.ID = cmp.Or(t.ID, strings.ToLower(rand.Text()))
	t.CorruptClients = cmp.Or(t.CorruptClients, new(1))
	if t.Privacy != nil {
		t.MinSurvivors = cmp.Or(t.MinSurvivors, privacy.MinSurvivors(t.cohort(), *t.CorruptClients))
	} else {
		t.MinSurvivors = cmp.Or(t.MinSurvivors, max(stage.DefaultMinSurvivors, *t.CorruptClients+leastHonest))
	}
	if t.Privacy == nil && !t.Aggregation.Compact && !t.Aggregation.Narrow {
		t.Aggregation.Bits = cmp.Or(t.Aggregation.Bits, widestBits)
	}
	t.Aggregation.Packing = cmp.Or(t.Aggregation.Packing, 1)
	for key, value := range t.Config {
		t.Config[key] = scalar.Widen(value)
	}
	if u, err := address.Parse(t.Server.URL); err == nil {
		t.Server.URL = u.String()
	}

	c := &t.Committee
	if len(c.Members) == 0 {
		c.Members = slices.Sorted(maps.Keys(t.Decryptors))
	}
	if len(c.Members) == 0 {
		c.Members = slices.Sorted(maps.Keys(t.Clients))[:min(len(t.Clients), stage.DefaultDecryptors)]
	}
	size := len(c.Members)
	c.Threshold = cmp.Or(c.Threshold, max(2*size/3+1, stage.Threshold(size, t.Aggregation.Packing)))
	c.Withstands = secagg.Config{Decryptors: size, Threshold: c.Threshold, Packing: t.Aggregation.Packing}.Withstands()
	c.MayBeAbsent = size - c.Threshold
	return t
}

// keyOf returns the key of a name on the roster.
func (t Terms) keyOf(name string) (Key, bool) {
	if key, ok := t.Decryptors[name]; ok {
		return key, true
	}
	key, ok := t.Clients[name]
	return key, ok
}

func (t Terms) settings() stage.Settings {
	a := t.Aggregation
	return stage.Settings{
		Bits: a.Bits, Packing: a.Packing, MaxMetrics: a.MaxMetrics, FixedRange: a.FixedRange, Compact: a.Compact,
		Threshold: t.Committee.Threshold, MinSurvivors: t.MinSurvivors,
	}
}

// Terms returns a copy of the terms, with their defaults filled in.
func (c *Charter) Terms() Terms { return c.terms.clone() }

// TermsWithoutRoster is [Charter.Terms] less its Clients and Decryptors, which may be many.
func (c *Charter) TermsWithoutRoster() Terms {
	t := c.terms
	t.Clients, t.Decryptors = nil, nil
	return t.clone()
}

// Text returns the charter's file, which [Parse] reads.
func (c *Charter) Text() string { return c.text }

// Digest returns the hash of what the charter says. Its String is the fingerprint.
func (c *Charter) Digest() Digest { return c.digest }

// Seed returns the seed of a client's tasks in a round, which leaves the server no choice of it.
// It is below 2^32.
func (c *Charter) Seed(round int, client string) uint64 {
	sum := sha256.Sum256(c.statement(seedContext, binary.LittleEndian.AppendUint32(nil, uint32(round)), []byte(client)))
	return uint64(binary.LittleEndian.Uint32(sum[:]))
}

// SeatRole returns the role in which the named node serves on the committee, if it does. A member
// that the roster has in both roles serves as a decryptor.
func (c *Charter) SeatRole(name string) (role Role, member bool) {
	role = RoleClient
	if _, ok := c.terms.Decryptors[name]; ok {
		role = RoleDecryptor
	}
	return role, slices.Contains(c.terms.Committee.Members, name)
}

func (c *Charter) check() error {
	if c == nil || c.text == "" {
		return errEmpty
	}
	return nil
}
