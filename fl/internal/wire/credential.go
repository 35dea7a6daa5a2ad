package wire

import (
	"crypto/ed25519"
	"slices"
)

// The roles of a node. Each is also the purpose for which a key is signed.
const (
	RoleClient    = "client"
	RoleDecryptor = "decryptor"
)

const (
	// Whatever an identity signs starts with one of these, so no signature serves two ends.
	keyContext          = "nfsa v1 key\x00"
	helloContext        = "nfsa v1 hello\x00"
	charterHelloContext = "nfsa v1 charter hello\x00"
)

// An Identity is a node's long-term Ed25519 public key.
type Identity [ed25519.PublicKeySize]byte

// IdentityOf returns the public half of key.
func IdentityOf(key ed25519.PrivateKey) Identity {
	return Identity(key.Public().(ed25519.PublicKey))
}

// CredentialSize is the length of a Credential.
const CredentialSize = ed25519.PublicKeySize + ed25519.SignatureSize

// A Credential is an Identity, followed by its signature on one of the node's X25519 keys.
type Credential [CredentialSize]byte

// newCredential signs the X25519 key that a node uses in a role.
func newCredential(identity ed25519.PrivateKey, role string, key [32]byte) Credential {
	public := IdentityOf(identity)
	return Credential(slices.Concat(public[:], ed25519.Sign(identity, keyStatement(role, key))))
}

// Verify returns the identity in c, and whether that identity signed key for role.
func (c Credential) Verify(role string, key [32]byte) (Identity, bool) {
	identity, signature := c[:ed25519.PublicKeySize], c[ed25519.PublicKeySize:]
	return Identity(identity), ed25519.Verify(identity, keyStatement(role, key), signature)
}

func keyStatement(role string, key [32]byte) []byte {
	return slices.Concat([]byte(keyContext+role+"\x00"), key[:])
}
