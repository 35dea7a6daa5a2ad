package wire

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/nodename"
)

// NonceSize is the length of a Challenge's nonce.
const NonceSize = 32

// Challenge opens a connection.
type Challenge struct {
	Nonce []byte `json:"nonce"`
	// Charter is the digest of the run's charter, if it has one.
	Charter []byte `json:"charter,omitempty"`
}

// Hello answers a Challenge. Every node has a decryptor's key, since clients may be drawn for
// the committee.
type Hello struct {
	Name      string     `json:"name"`
	Role      string     `json:"role"`
	Client    *SignedKey `json:"client,omitempty"`
	Decryptor *SignedKey `json:"decryptor"`
	// Credentials asks for the survivors' credentials with every Unmask.
	Credentials bool `json:"credentials,omitempty"`
	// Charter is the digest of the node's charter, if it has one. A member of its committee also
	// sends its Seat.
	Charter []byte `json:"charter,omitempty"`
	Seat    []byte `json:"seat,omitempty"`
	// Features are what a client understands beyond the first release, and Holds is the model that
	// it has from an earlier connection. They decide only what it is sent, so Proof leaves them out.
	Features []string `json:"features,omitempty"`
	Holds    *Model   `json:"holds,omitempty"`
	// Partial is a download that broke off with the client's last connection. The same goes for it.
	Partial *Partial `json:"partial,omitempty"`
	Proof   []byte   `json:"proof"`
}

// Partial is the start of a task's body.
type Partial struct {
	Hash    []byte `json:"hash"`              // of the task's model
	Changes bool   `json:"changes,omitempty"` // as in [Model]
	Size    int64  `json:"size"`              // of the whole body
	Bytes   int64  `json:"bytes"`             // that the client has
}

// Starts reports whether p, which may be nil, is the start of a body of this size for m.
func (p *Partial) Starts(m *Model, size int64) bool {
	return p != nil && m != nil && bytes.Equal(p.Hash, m.Hash) && p.Changes == m.Changes && p.Size == size && p.Bytes > 0 && p.Bytes < size
}

// The features of a Hello.
const (
	FeatureChanges = "changes" // it keeps its last model, and takes changes to it
	FeatureFreeze  = "freeze"  // it reads a layout that leaves frozen tensors out, and answers a task with Thaw
	FeatureCompact = "compact" // it takes steps, the quick hash and a compact layout
	FeatureGroups  = "groups"  // it reads a group's offer, and answers for groups; decryptors announce it too
	FeatureSurvey  = "survey"  // it reads a survey's layout and the one after it, and answers a task with Surveyed
	FeatureLarge   = "large"   // it takes a body of over 4 GiB, and a round of over 2^31 values; decryptors announce it too
)

// Features are all that this release has.
var Features = []string{FeatureChanges, FeatureFreeze, FeatureCompact, FeatureGroups, FeatureSurvey, FeatureLarge}

// A SignedKey is an X25519 public key and its Credential.
type SignedKey struct {
	Key        []byte `json:"key"`
	Credential []byte `json:"credential"`
}

// SignKey signs the X25519 key that a node uses in a role.
func SignKey(identity ed25519.PrivateKey, role string, key [32]byte) *SignedKey {
	credential := newCredential(identity, role, key)
	return &SignedKey{Key: key[:], Credential: credential[:]}
}

// Prove signs h for one challenge and charter. It does not name the server, which a proxy would hide.
func (h *Hello) Prove(identity ed25519.PrivateKey, nonce []byte) {
	h.Proof = ed25519.Sign(identity, h.statement(nonce))
}

// Verify returns the identity that signed h's keys and has proved that it is the sender.
func (h *Hello) Verify(nonce []byte) (Identity, error) {
	if err := nodename.Check(h.Name); err != nil {
		return Identity{}, err
	}
	if h.Role != RoleClient && h.Role != RoleDecryptor {
		return Identity{}, fmt.Errorf("role %.40q is neither %s nor %s", h.Role, RoleClient, RoleDecryptor)
	}
	if len(h.Charter) != 0 && len(h.Charter) != sha256.Size {
		return Identity{}, fmt.Errorf("the charter's digest has %d bytes, not %d", len(h.Charter), sha256.Size)
	}
	identity, ok := h.Decryptor.verify(RoleDecryptor)
	if h.Role == RoleClient {
		signer, signed := h.Client.verify(RoleClient)
		ok = ok && signed && signer == identity
	} else if h.Client != nil {
		return Identity{}, errors.New("a decryptor has no client's key")
	}
	if !ok {
		return Identity{}, fmt.Errorf("the keys of %q are not signed by its identity", h.Name)
	}
	if !ed25519.Verify(identity[:], h.statement(nonce), h.Proof) {
		return Identity{}, fmt.Errorf("%q did not prove that it holds its identity's key", h.Name)
	}
	return identity, nil
}

func (k *SignedKey) verify(role string) (Identity, bool) {
	if k == nil || len(k.Key) != 32 || len(k.Credential) != CredentialSize {
		return Identity{}, false
	}
	return Credential(k.Credential).Verify(role, [32]byte(k.Key))
}

// statement is unambiguous because neither role nor name holds a zero byte, and the role fixes
// the number of keys.
func (h *Hello) statement(nonce []byte) []byte {
	context := helloContext
	if len(h.Charter) > 0 {
		context = charterHelloContext
	}
	statement := slices.Concat([]byte(context), h.Charter, nonce, []byte(h.Role+"\x00"+h.Name+"\x00"), h.Decryptor.Key)
	if h.Client != nil {
		statement = append(statement, h.Client.Key...)
	}
	return statement
}
