package charter

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// The messages, as docs/spec/charter.md gives them. Each wraps one of package stage or secagg, and
// starts with a tag that those never do.

const (
	tag        = 'C'
	prefixSize = 3 // the tag, the version and the kind
)

type kind byte

const (
	kindOffer kind = 1 + iota
	kindUpload
	kindRequest
	kindGroupRequest
	_
	kindVerifiedOffer
	kindVerifiedRequest
	kindClaim
	kindCertificate
)

func (k kind) String() string {
	return [...]string{
		kindOffer: "offer", kindUpload: "upload", kindRequest: "request", kindGroupRequest: "group's request",
		kindVerifiedOffer: "verified offer", kindVerifiedRequest: "verified request", kindClaim: "claim", kindCertificate: "certificate",
	}[k]
}

func (k kind) start(dst []byte) []byte { return append(dst, tag, version, byte(k)) }

func (k kind) starts(message []byte) bool { return bytes.HasPrefix(message, k.start(nil)) }

// open returns what follows the prefix, which is at least size bytes.
func (k kind) open(message []byte, size int) ([]byte, error) {
	switch {
	case len(message) == 0 || message[0] != tag:
		return nil, fmt.Errorf("the %v was not made under a charter", k)
	case len(message) > 1 && message[1] != version:
		return nil, fmt.Errorf("the %v has version %d, and this program reads version %d: upgrade nfsa", k, message[1], version)
	case len(message) < prefixSize+size || kind(message[2]) != k:
		return nil, k.malformed()
	}
	return message[prefixSize:], nil
}

func (k kind) malformed() error { return fmt.Errorf("the %v is cut short or malformed", k) }

const signedSize = len(Key{}) + ed25519.SignatureSize

// A signed is an identity, and its signature on a statement that the reader can rebuild.
type signed [signedSize]byte

func sign(identity ed25519.PrivateKey, statement []byte) signed {
	return signed(slices.Concat(identity.Public().(ed25519.PublicKey), ed25519.Sign(identity, statement)))
}

func (s signed) identity() Key { return Key(s[:]) }

func (s signed) covers(statement []byte) bool {
	return ed25519.Verify(s[:len(Key{})], statement, s[len(Key{}):])
}

// cutSigned reads a count of two bytes, and that many signatures.
func (k kind) cutSigned(b []byte) (all []signed, rest []byte, err error) {
	size := int(binary.LittleEndian.Uint16(b)) * signedSize
	if b = b[2:]; len(b) < size {
		return nil, nil, k.malformed()
	}
	for s := range slices.Chunk(b[:size], signedSize) {
		all = append(all, signed(s))
	}
	return all, b[size:], nil
}

func appendSigned(dst []byte, all []signed) []byte {
	dst = binary.LittleEndian.AppendUint16(dst, uint16(len(all)))
	for _, s := range all {
		dst = append(dst, s[:]...)
	}
	return dst
}

// A Seat is a member's word that a decryptor's key is its own, and answers only under this charter.
type Seat struct {
	key   secagg.PublicKey
	proof signed
}

// ParseSeat reads [Seat.Bytes], and checks that a member of the committee signed it.
func (c *Charter) ParseSeat(data []byte) (Seat, error) {
	if err := c.check(); err != nil {
		return Seat{}, err
	}
	const keySize = len(secagg.PublicKey{})
	if len(data) != keySize+signedSize {
		return Seat{}, fmt.Errorf("a seat has %d bytes, not %d", len(data), keySize+signedSize)
	}
	seat := Seat{secagg.PublicKey(data), signed(data[keySize:])}
	if err := seat.key.Check(); err != nil {
		return Seat{}, err
	}
	return seat, c.checkSeat(seat)
}

func (c *Charter) checkSeat(s Seat) error {
	place, member := c.seats[s.proof.identity()]
	if !member {
		return breach("committee.members", "a seat belongs to %v, who is no member", s.proof.identity())
	}
	if !s.proof.covers(c.statement(seatContext, s.key[:])) {
		return breach("committee.members", "%q has not signed the key in its seat for this charter", c.terms.Committee.Members[place])
	}
	return nil
}

// Bytes returns the seat for its way to the server.
func (s Seat) Bytes() []byte { return slices.Concat(s.key[:], s.proof[:]) }

// Key returns the decryptor's key.
func (s Seat) Key() secagg.PublicKey { return s.key }

// Identity returns the member's.
func (s Seat) Identity() Key { return s.proof.identity() }

// A turn is one sum of a study: a round's training, its evaluation, or the survey before its training.
type turn struct {
	round    int
	evaluate bool
	group    int // from 1, where the turn is dealt into groups
	survey   bool
}

// The kinds of turn, as messages and ledgers number them.
const (
	training = iota
	evaluation
	surveying
)

func (t turn) kind() int {
	switch {
	case t.evaluate:
		return evaluation
	case t.survey:
		return surveying
	}
	return training
}

const turnSize = 5

func (t turn) bytes() []byte {
	return append(binary.LittleEndian.AppendUint32(nil, uint32(t.round)), byte(t.kind()))
}

// receipt is what a site signs for each upload.
func (c *Charter) receipt(t turn, stamp secagg.Stamp, p pledged) []byte {
	return c.statement(receiptContext, t.bytes(), stamp[:], t.groupBytes(), p.bytes())
}

// checkReceipt returns the name of the site that signed an upload.
func (c *Charter) checkReceipt(t turn, stamp secagg.Stamp, p pledged, receipt signed) (string, error) {
	name, listed := c.sites[receipt.identity()]
	if !listed {
		return "", breach("clients", "an upload is signed by %v, who is not on the roster", receipt.identity())
	}
	if !receipt.covers(c.receipt(t, stamp, p)) {
		return "", breach("min-survivors", "%q is counted, but has not signed an upload to this sum", name)
	}
	return name, nil
}

func cutOffer(offer []byte) (proofs []signed, rest []byte, err error) {
	b, err := kindOffer.open(offer, 2)
	if err != nil {
		return nil, nil, err
	}
	return kindOffer.cutSigned(b)
}

func cutUpload(upload []byte) (receipt signed, masked []byte, stamp secagg.Stamp, err error) {
	b, err := kindUpload.open(upload, signedSize)
	if err != nil {
		return receipt, nil, stamp, err
	}
	stamp, err = stage.StampOf(b[signedSize:])
	return signed(b), b[signedSize:], stamp, err
}

// Sender returns the key of the client that made upload, as [stage.Sender] does.
func Sender(upload []byte) (secagg.PublicKey, error) {
	_, _, stamp, err := cutUpload(upload)
	return stamp.Client(), err
}

func cutRequest(request []byte) (t turn, receipts []signed, rest []byte, err error) {
	return kindRequest.cutRequest(request)
}

func (k kind) cutRequest(request []byte) (t turn, receipts []signed, rest []byte, err error) {
	b, err := k.open(request, turnSize+2)
	if err != nil {
		return t, nil, nil, err
	}
	t = turn{round: int(binary.LittleEndian.Uint32(b)), evaluate: b[4] == evaluation, survey: b[4] == surveying}
	receipts, rest, err = kindRequest.cutSigned(b[turnSize:])
	if b[4] > surveying {
		err = errors.Join(err, kindRequest.malformed())
	}
	return t, receipts, rest, err
}
