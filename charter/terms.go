package charter

import (
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/privacy"
)

// Terms are what a charter says. Rounds, Clients, and Model or SummedReplies are required, and
// [New] fills in the defaults.
type Terms struct {
	// ID names the study in ledgers, and is random by default. A charter that is amended keeps it,
	// so that the rounds which were spent stay spent.
	ID string `toml:"id"`
	// Rounds is the most rounds, failed ones included.
	Rounds int `toml:"rounds"`
	// MinSurvivors is the least number of uploads in a sum. The default is 3, or as many more as
	// leave two honest ones.
	MinSurvivors int `toml:"min-survivors"`
	// CorruptClients is the number of sites that may side with the server. The default is 1.
	CorruptClients *int `toml:"corrupt-clients"`
	// FreeConfig lists keys of the trainers' config that the server may set anew in each round,
	// though only for all sites alike. In Flower it also lists further records of a message.
	FreeConfig []string `toml:"free-config,omitempty"`
	// ClearReplies lists the types of Flower message, such as "query", that nodes answer unmasked.
	ClearReplies []string `toml:"clear-replies,omitempty"`
	// SummedReplies lists the types of Flower query, such as "query.histogram", whose replies the
	// server may have the sum of. Each such sum spends a round.
	SummedReplies []string `toml:"summed-replies,omitempty"`
	// WeightedBy is the metric of a Flower app's reply that is its weight, if not "num-examples".
	WeightedBy string `toml:"weighted-by,omitempty"`

	// Privacy makes the study differentially private. MinSurvivors is then nine in ten of a cohort
	// by default, and sites evaluate only in the rounds of Plan.EvaluateEvery. Noise follows from
	// the rest, and New sets it.
	Privacy *privacy.Budget `toml:"privacy,omitempty"`
	Noise   *privacy.Noise  `toml:"noise,omitempty"`

	// Verify, unless it is nil, has the committee check every step of the model.
	Verify *Verify `toml:"verify,omitempty"`

	Server      Address     `toml:"server"`
	Model       Model       `toml:"model"`
	Committee   Committee   `toml:"committee"`
	Aggregation Aggregation `toml:"aggregation"`
	// Config is what trainers are told. Values are bool, string, int64 or float64; New takes an
	// int or a float32 as well.
	Config map[string]any `toml:"config"`
	Plan   Plan           `toml:"plan"`

	// Clients and Decryptors are the roster, by name. One identity may be in both.
	Clients    map[string]Key `toml:"clients"`
	Decryptors map[string]Key `toml:"decryptors"`
}

// An Address names the one server that nodes may dial. Without it, that is any on loopback.
type Address struct {
	URL string `toml:"url,omitempty"`
	// Certificate is "sha256:" and 64 hexadecimal digits. Without it, a wss:// server must show
	// one that is valid for the URL's host.
	Certificate string `toml:"certificate,omitempty"`
}

// A Committee is those who unmask sums. Nobody stands in for a member that is absent.
type Committee struct {
	// Members are names on the roster, in the order of their seats. The default is all decryptors
	// or, if there are none, the first five clients.
	Members []string `toml:"members"`
	// Threshold is the number of answers that open a sum. The default is more than two thirds.
	Threshold int `toml:"threshold"`

	// Withstands is the number of members that may side with the server, and MayBeAbsent the number
	// that a round can do without. They follow from the rest, and New sets them.
	Withstands  int `toml:"withstands"`
	MayBeAbsent int `toml:"may-be-absent"`
}

// Aggregation holds those of [stage.Settings] that are not the committee's.
type Aggregation struct {
	Bits       int     `toml:"bits,omitzero"` // 32 by default; under a budget, 0 is the least that will do
	Packing    int     `toml:"packing"`
	MaxMetrics int     `toml:"max-metrics,omitzero"` // 0 lets the room grow
	FixedRange float64 `toml:"fixed-range,omitzero"` // 0 lets the server choose the bounds
	Compact    bool    `toml:"compact,omitempty"`    // Bits is then 0, unless there is a budget
	// Narrow lets 16-bit floats take the narrow slots that they get without a charter. Bits is then 0.
	Narrow bool `toml:"narrow,omitempty"`
	// Groups is the most sums into which a cohort is dealt, in which all sites weigh the same. With 0 it is one sum.
	Groups int `toml:"groups,omitzero"`
}

// A Plan is what the server says that it will do. An honest server keeps to it, but no site can
// check that, and the guarantee does not rest on it. With [Terms.Verify], the committee holds it to the
// Strategy, Options and Buffers, and sites to cohorts of at most ClientsPerRound.
type Plan struct {
	Strategy        string             `toml:"strategy,omitempty"`
	Buffers         []string           `toml:"buffers,omitempty"`
	ClientsPerRound int                `toml:"clients-per-round,omitzero"`
	EvaluateEvery   int                `toml:"evaluate-every,omitzero"`
	EvaluateClients int                `toml:"evaluate-clients,omitzero"`
	MaxAttackers    int                `toml:"max-attackers,omitzero"`
	Options         map[string]float64 `toml:"options,omitempty"` // the strategy's
}

// weight returns the name of the metric that weights a Flower app's reply.
func (t Terms) weight() string { return cmp.Or(t.WeightedBy, "num-examples") }

func (t Terms) clone() Terms {
	if t.CorruptClients != nil {
		t.CorruptClients = new(*t.CorruptClients)
	}
	if t.Privacy != nil {
		t.Privacy = new(t.Privacy.WithDefaults())
	}
	if t.Noise != nil {
		t.Noise = new(*t.Noise)
	}
	t.Verify = t.Verify.clone()
	t.FreeConfig, t.ClearReplies, t.SummedReplies = slices.Clone(t.FreeConfig), slices.Clone(t.ClearReplies), slices.Clone(t.SummedReplies)
	t.Committee.Members, t.Plan.Buffers = slices.Clone(t.Committee.Members), slices.Clone(t.Plan.Buffers)
	t.Config, t.Plan.Options = maps.Clone(t.Config), maps.Clone(t.Plan.Options)
	t.Clients, t.Decryptors = maps.Clone(t.Clients), maps.Clone(t.Decryptors)
	return t
}

// A Key is the public half of a node's identity.
type Key [ed25519.PublicKeySize]byte

const keyPrefix = "ed25519:"

var keyEncoding = base64.RawURLEncoding.Strict()

// String returns the key as a roster has it.
func (k Key) String() string { return keyPrefix + keyEncoding.EncodeToString(k[:]) }

// MarshalText returns [Key.String].
func (k Key) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText reads [Key.String].
func (k *Key) UnmarshalText(text []byte) error {
	encoded, prefixed := strings.CutPrefix(string(text), keyPrefix)
	decoded, err := keyEncoding.DecodeString(encoded)
	if !prefixed || err != nil || len(decoded) != len(k) {
		return fmt.Errorf("must be %q and 43 more characters: copy it again", keyPrefix)
	}
	*k = Key(decoded)
	return nil
}
