package stage

import (
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg"
)

// In an attempt with [Attempt.Commit], an upload ends with commitments to the client's integers. A
// rotated tensor has its own, since its sum may wrap, and then cannot be opened.

// rotatedWidth holds any true sum, so that one which has wrapped cannot pass for it. It also leaves
// six digits to a scalar: each two more would take a commitment another set of buckets.
const rotatedWidth = 42

var (
	errNotCommitted = errors.New("the round has no commitments")
	errOnlyTraining = errors.New("only the sum of a round's training has commitments")
)

// A Pledge is the hash of all that an upload says in clear of its values: its metrics' names, and its commitments.
type Pledge [sha256.Size]byte

func pledgeOf(names, commitments []byte) Pledge {
	return sha256.Sum256(slices.Concat([]byte("nfsa stage pledge v1\x00"), names, commitments))
}

// A vector is a client's, or a sum. It has one of the two.
type vector struct {
	integers []int32
	residues []int64
}

// cut returns the parts of a vector, and the tensors whose parts have no values, since they fail their checksums.
func (p plan) cut(v vector) (parts []secagg.Part, unopened []string, err error) {
	config := p.params.Config()
	head := secagg.Part{Values: v.integers, Most: p.params.Limit(), Width: config.Bits}
	if p.private != nil {
		head.Most = p.params.Capacity() // one client's noise may take all of it
	}
	if !p.packed() {
		return appendParts(nil, head, len(head.Values)), nil, nil
	}
	digits, err := p.layout.Digits(v.residues, p.params.Modulus)
	if err != nil {
		return nil, nil, err
	}
	head.Values = digits.Head
	parts = appendParts(nil, head, len(head.Values))
	names, lengths := p.layout.Rotated()
	for i, values := range digits.Rotated {
		if parts = appendParts(parts, secagg.Part{Values: values, Most: p.layout.DigitLimit(), Width: rotatedWidth}, lengths[i]); values == nil {
			unopened = append(unopened, names[i])
		}
	}
	return parts, unopened, nil
}

// appendParts appends whole, which has or lacks so many values, in as many parts as that takes.
func appendParts(parts []secagg.Part, whole secagg.Part, length int) []secagg.Part {
	for from := 0; from < length; from += secagg.MaxPartLength {
		part := whole
		if whole.Values != nil {
			part.Values = whole.Values[from:min(from+secagg.MaxPartLength, length)]
		}
		parts = append(parts, part)
	}
	return parts
}

// parts returns the number that cut gives.
func (p plan) parts() int {
	if !p.packed() {
		return len(appendParts(nil, secagg.Part{}, p.params.Config().Length))
	}
	parts := appendParts(nil, secagg.Part{}, p.layout.HeadLen())
	_, lengths := p.layout.Rotated()
	for _, length := range lengths {
		parts = appendParts(parts, secagg.Part{}, length)
	}
	return len(parts)
}

// pledge returns that of an upload with commitments, and the names that it covers.
func (p plan) pledge(upload []byte) (_ Pledge, names []byte, err error) {
	_, masked, err := cutNames(upload, mostNames)
	if err != nil {
		return Pledge{}, nil, err
	}
	parts := p.parts()
	if len(masked) != p.params.UploadSize()+p.params.CommitSize(parts) {
		return Pledge{}, nil, errors.New("the upload lacks its commitments, or has another size than the round's")
	}
	names = upload[:len(upload)-len(masked)]
	return pledgeOf(names, masked[p.params.UploadSize():][:parts*secagg.CommitmentSize]), names, nil
}

func (o *Offer) plan() plan {
	return plan{layout: o.layout, private: o.private, params: o.round.Params()}
}

// Parts returns the number of commitments in an upload: 0, unless o is from [Offer.Follow].
func (o *Offer) Parts() int {
	if !o.commits {
		return 0
	}
	return o.plan().parts()
}

// Pledge returns that of an upload to o, for its client to sign.
func (o *Offer) Pledge(upload []byte) (Pledge, error) {
	if !o.commits {
		return Pledge{}, errNotCommitted
	}
	pledge, _, err := o.plan().pledge(upload)
	return pledge, err
}

// commit appends the commitments to v, if the round has any, to an upload that starts at start.
func (o *Offer) commit(upload []byte, start int, c *secagg.Client, v vector) ([]byte, error) {
	if !o.commits {
		return upload, nil
	}
	stamp, err := StampOf(upload[start:])
	if err != nil {
		return nil, err
	}
	parts, _, err := o.plan().cut(v)
	if err != nil {
		return nil, err
	}
	return c.Commit(upload, o.round, stamp, parts)
}
