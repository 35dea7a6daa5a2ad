package secagg

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/pedersen"
)

// The limits of commitments.
const (
	MaxPartLength  = pedersen.MaxValues
	MaxParts       = 1 << 16
	CommitmentSize = pedersen.Size
)

// ErrNotOpened is wrapped by the error for a sum that is not that of the committed values.
var ErrNotOpened = errors.New("it is not the sum of what the survivors committed to")

// A Part is a run of integers with a Pedersen commitment of its own: a client's, or their sum. With
// commitments, whoever is shown a sum can check it. All parties must cut a vector alike.
type Part struct {
	Values []int32 // at most MaxPartLength
	Most   int32   // no client's value has a greater magnitude
	Width  int     // bits that hold any sum with its sign, up to 48
}

// Commit appends to dst what follows an upload in a round of [NewCommittedServer]: a commitment to each
// part, and then the corrections that share their blindings. stamp is that upload's, and must serve
// one call only. Its memory accesses depend on the values.
func (c *Client) Commit(dst []byte, r *Round, stamp Stamp, parts []Part) ([]byte, error) {
	if err := errors.Join(r.check(), checkParts(len(parts))); err != nil {
		return nil, err
	}
	if err := c.check(r, r.params.Length); err != nil {
		return nil, err
	}
	n := nonce(stamp[len(stamp)-nonceSize:])
	if stamp != (survivor{c.keys.public, n}).stamp(r.label) {
		return nil, errors.New("secagg: the stamp is of another client or round")
	}
	blindings, corrections, err := c.drawBlindings(r, n, len(parts))
	if err != nil {
		return nil, err
	}
	defer clear(blindings)
	for i, part := range parts {
		commitment, err := pedersen.Commit(part.Values, part.Most, part.Width, blindings[i])
		if err != nil {
			return nil, fmt.Errorf("secagg: %w", err)
		}
		dst = append(dst, commitment[:]...)
	}
	return corrections.appendTo(dst), nil
}

func checkParts(parts int) error {
	if parts < 1 || parts > MaxParts {
		return fmt.Errorf("secagg: %d commitments to a vector are not between 1 and %d", parts, MaxParts)
	}
	return nil
}

// CommitSize returns the bytes that [Client.Commit] appends for so many parts.
func (p *Params) CommitSize(parts int) int {
	return parts*CommitmentSize + p.corrections()*BlindingsSize(parts)
}

// BlindingsSize returns the bytes of [Server.Blindings], and those by which an answer from
// [Decryptor.AnswerCommitted] is longer than a locked one.
func BlindingsSize(parts int) int { return parts * pedersen.ScalarSize }

// AnswerCommitted is [Decryptor.AnswerLocked] for uploads that commit to so many parts. The lock also
// holds this decryptor's share of their summed blindings.
func (d *Decryptor) AnswerCommitted(q *Request, parts int) ([]byte, error) {
	if err := checkParts(parts); err != nil {
		return nil, err
	}
	return d.answerLocked(q, parts)
}

// appendBlindingPads appends a decryptor's pads, summed over the survivors.
func (k *keyring) appendBlindingPads(dst []byte, q *Request, parts int) ([]byte, error) {
	sums := make(scalars, parts)
	defer clear(sums)
	for i := 0; parts > 0 && i < len(q.survivors); i++ {
		s := q.survivors[i]
		if err := k.addBlindingPads(sums, pair{s.key, k.public}, q.round.label, s.nonce); err != nil {
			return nil, err
		}
	}
	return sums.appendTo(dst), nil
}

// CheckSum reports whether each of sums is the sum of the committed values. commitments has each
// survivor's from [Server.Commitments], and blindings is from [Server.Blindings]. None need be trusted.
// A part without Values is passed over.
func CheckSum(sums []Part, commitments [][]byte, blindings []byte) error {
	if len(blindings) != BlindingsSize(len(sums)) || slices.ContainsFunc(commitments, func(c []byte) bool { return len(c) != len(sums)*CommitmentSize }) {
		return fmt.Errorf("secagg: the commitments or their blindings are not for %d parts", len(sums))
	}
	parsed, err := parseScalars(blindings)
	if err != nil {
		return fmt.Errorf("secagg: a blinding: %w", err)
	}
	for i, sum := range sums {
		opens, err := sum.opener(i, commitments)
		if err != nil {
			return err
		}
		if !opens(parsed[i]) {
			return ErrNotOpened
		}
	}
	return nil
}

// opener returns the test of a blinding for a sum, which is the i-th part.
func (p Part) opener(i int, commitments [][]byte) (func(pedersen.Scalar) bool, error) {
	if p.Values == nil {
		return func(pedersen.Scalar) bool { return true }, nil
	}
	most := int64(p.Most) * int64(len(commitments))
	if slices.ContainsFunc(p.Values, func(x int32) bool { return int64(x) > most || int64(x) < -most }) {
		return nil, fmt.Errorf("%w, who could not have sent so large a value", ErrNotOpened)
	}
	each := make([]pedersen.Commitment, len(commitments))
	for k, all := range commitments {
		each[k] = pedersen.Commitment(all[i*CommitmentSize:])
	}
	total, err := pedersen.Sum(each)
	if err != nil {
		return nil, fmt.Errorf("secagg: %w", err)
	}
	opens, err := pedersen.Opener(total, p.Values, p.Width)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotOpened, err)
	}
	return opens, nil
}
