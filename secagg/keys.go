package secagg

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg/internal/cache"
	"github.com/nfsa-fl/nfsa/secagg/tlss"
)

// A PublicKey is the X25519 key of a client or a decryptor.
type PublicKey [32]byte

// short names a key in an error.
func (k PublicKey) short() string { return hex.EncodeToString(k[:4]) }

func compareKeys(a, b PublicKey) int { return bytes.Compare(a[:], b[:]) }

// lowOrder is every canonical point, of the curve or its twist, whose shared
// secret is zero whatever the private key.
var lowOrder = []string{
	"0000000000000000000000000000000000000000000000000000000000000000",
	"0100000000000000000000000000000000000000000000000000000000000000",
	"ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
	"e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
	"5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
}

// fieldPrime is 2^255-19, big-endian.
var fieldPrime = slices.Concat([]byte{0x7f}, bytes.Repeat([]byte{0xff}, 30), []byte{0xed})

// Check refuses a key that is not canonical or is of low order. Every function
// of this package checks the keys that it is given; call Check to refuse one
// sooner. It needs no scalar multiplication.
func (k PublicKey) Check() error {
	var text [2 * keyBytes]byte
	hex.Encode(text[:], k[:])
	if slices.Contains(lowOrder, string(text[:])) {
		return fmt.Errorf("key %s is a low-order X25519 point, which keeps no secret", k.short())
	}
	number := k
	slices.Reverse(number[:])
	if bytes.Compare(number[:], fieldPrime) >= 0 {
		return fmt.Errorf("key %s is not a canonical X25519 point", k.short())
	}
	return nil
}

type nonce [nonceSize]byte

// A keyring is a private key, and the secrets that it shares with recent peers.
// They are behind functions, so that no verb of package fmt prints them.
type keyring struct {
	public     PublicKey
	private    func() *ecdh.PrivateKey
	pairSecret func(pair) ([sha256.Size]byte, error)
}

type pair struct{ client, decryptor PublicKey }

func randomBytes() (b [32]byte) {
	rand.Read(b[:])
	return b
}

func newKeyring(private [32]byte, peers int) (keyring, error) {
	key, err := ecdh.X25519().NewPrivateKey(private[:])
	if err != nil {
		return keyring{}, fmt.Errorf("secagg: %w", err)
	}
	k := keyring{public: PublicKey(key.PublicKey().Bytes()), private: func() *ecdh.PrivateKey { return key }}
	secrets, agree := cache.New[pair, [sha256.Size]byte](peers), k.agree
	k.pairSecret = func(p pair) ([sha256.Size]byte, error) { return secrets.Get(p, agree) }
	return k, nil
}

// seed returns what one upload's pad for one decryptor expands from. The
// keyring belongs to either side of the pair.
func (k *keyring) seed(p pair, label Label, n nonce) (tlss.Seed, error) {
	return k.expand(p, padDomain+string(label[:])+string(n[:]))
}

func (k *keyring) expand(p pair, purpose string) (tlss.Seed, error) {
	secret, err := k.pairSecret(p)
	if err != nil {
		return tlss.Seed{}, err
	}
	seed, err := hkdf.Expand(sha256.New, secret[:], purpose, len(tlss.Seed{}))
	if err != nil {
		return tlss.Seed{}, fmt.Errorf("secagg: %w", err)
	}
	defer clear(seed)
	return tlss.Seed(seed), nil
}

func (k *keyring) agree(p pair) (secret [sha256.Size]byte, err error) {
	peer := p.client
	if peer == k.public {
		peer = p.decryptor
	}
	point, err := ecdh.X25519().NewPublicKey(peer[:])
	if err != nil {
		return secret, fmt.Errorf("secagg: key %s: %w", peer.short(), err)
	}
	shared, err := k.private().ECDH(point)
	if err != nil {
		return secret, fmt.Errorf("secagg: key %s: %w", peer.short(), err)
	}
	defer clear(shared)
	extracted, err := hkdf.Extract(sha256.New, shared, slices.Concat([]byte(pairDomain), p.client[:], p.decryptor[:]))
	if err != nil {
		return secret, fmt.Errorf("secagg: %w", err)
	}
	defer clear(extracted)
	return [sha256.Size]byte(extracted), nil
}
