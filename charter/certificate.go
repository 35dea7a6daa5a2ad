package charter

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

type hash = [sha256.Size]byte

// A State is all that a round's step changes.
type State struct {
	Model []tensor.Tensor
	// Memory is what else one step leaves to the next, such as a strategy's moments. The first has none.
	Memory []tensor.Tensor
}

// A verdict is what the members sign for one step. The zero value stands for the first model.
type verdict struct {
	verdictHeader
	skipped []string // on the server's word
}

// verdictHeader's fields are in the order of the format.
type verdictHeader struct {
	Charter      Digest // that the members held
	Committee    hash   // see committeeHash
	Previous     hash   // the id of the last step's verdict
	Round, Steps uint32
	Survivors    uint16
	Request      hash
	// The hashes of the state and of the bounds after the step.
	Model, Memory, Bounds hash
}

func (v verdict) bytes() []byte {
	b, _ := binary.Append(nil, binary.LittleEndian, v.verdictHeader) // it fails only for other types
	for _, name := range v.skipped {
		b = appendField(b, []byte(name))
	}
	return b
}

func (v verdict) id() hash {
	if v.Steps == 0 {
		return hash{}
	}
	return sha256.Sum256(v.bytes())
}

func parseVerdict(data []byte) (v verdict, err error) {
	size, err := binary.Decode(data, binary.LittleEndian, &v.verdictHeader)
	if err != nil || v.Steps == 0 || v.Steps > v.Round || v.Round > maxRounds {
		return verdict{}, kindCertificate.malformed()
	}
	for in := (fields{rest: data[size:]}); len(in.rest) > 0; {
		if v.skipped = append(v.skipped, string(in.next())); in.short {
			return verdict{}, kindCertificate.malformed()
		}
	}
	return v, nil
}

// attests is what a member signs. It binds the study and its first model, but not the fingerprint,
// so that an amended charter goes on from the same certificates.
func (c *Charter) attests(v verdict) []byte {
	id := v.id()
	return slices.Concat([]byte(certificateContext), appendField(nil, []byte(c.terms.ID)), appendField(nil, []byte(c.terms.Model.First)), id[:])
}

func certificateOf(v verdict, signatures []signed) []byte {
	return append(appendSigned(kindCertificate.start(nil), signatures), v.bytes()...)
}

// cutCertificate checks no signature. An empty certificate is that of the first model.
func cutCertificate(certificate []byte) (v verdict, signatures []signed, err error) {
	if len(certificate) == 0 {
		return v, nil, nil
	}
	b, err := kindCertificate.open(certificate, 2)
	if err != nil {
		return v, nil, err
	}
	if signatures, b, err = kindCertificate.cutSigned(b); err != nil {
		return v, nil, err
	}
	v, err = parseVerdict(b)
	return v, signatures, err
}

// committeeHash ties a certificate to the members and the threshold of its time. Otherwise an amendment
// would leave some certificates of a chain valid, and others not.
func (c *Charter) committeeHash() hash {
	b := []byte{byte(c.terms.Committee.Threshold)}
	for _, name := range c.terms.Committee.Members {
		key, _ := c.terms.keyOf(name)
		b = append(b, key[:]...)
	}
	return sha256.Sum256(b)
}

var errOtherCommittee = errors.New("check that the charter is this run's. If an amendment has changed the committee, it must name the last certificate as verify.from, which fl-client audit prints under the earlier charter")

// readCertificate returns the verdict of a certificate that a threshold of members have signed, or that
// the charter itself names.
func (c *Charter) readCertificate(certificate []byte) (verdict, error) {
	v, signatures, err := cutCertificate(certificate)
	if err != nil || v.Steps == 0 || hashText(v.id()) == c.terms.Verify.From {
		return v, err
	}
	if v.Committee != c.committeeHash() {
		return v, fmt.Errorf("%w: %w", breach("verify", "the certificate of step %d is of another committee", v.Steps), errOtherCommittee)
	}
	statement, signers := c.attests(v), map[Key]bool{}
	for _, s := range signatures {
		if _, member := c.seats[s.identity()]; !member || signers[s.identity()] {
			continue
		}
		if signers[s.identity()] = true; !s.covers(statement) {
			return v, breach("verify", "%q has not signed the certificate of step %d for this study", c.memberName(s.identity()), v.Steps)
		}
	}
	if needed := c.terms.Committee.Threshold; len(signers) < needed {
		return v, breach("verify", "the certificate of step %d is signed by %s, and needs %d", v.Steps, count(len(signers), "member"), needed)
	}
	return v, nil
}

func (c *Charter) memberName(identity Key) string {
	return c.terms.Committee.Members[c.seats[identity]]
}

// checkCertified holds a model against a verdict. hash is its [stage.QuickHash].
func (c *Charter) checkCertified(v verdict, model []tensor.Tensor, hash hash) error {
	switch {
	case v.Steps == 0:
		return c.CheckModel(model, true)
	case hash != v.Model:
		return breach("verify", "the model is not the one that the committee certified in round %d", v.Round)
	}
	return nil
}

func (v verdict) checkMemory(memory []tensor.Tensor) error {
	if v.Steps == 0 && len(memory) > 0 || v.Steps > 0 && stage.QuickHash(memory) != v.Memory {
		return breach("verify", "the strategy's state is not the one that was certified after %s", count(int(v.Steps), "step"))
	}
	return nil
}

func appendField(dst, field []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(dst, uint32(len(field))), field...)
}

// fields reads what appendField wrote.
type fields struct {
	rest  []byte
	short bool // some field was cut short
}

func (f *fields) next() []byte {
	if len(f.rest) < 4 || uint64(binary.LittleEndian.Uint32(f.rest)) > uint64(len(f.rest)-4) {
		f.short = true
		return nil
	}
	field := f.rest[4:][:binary.LittleEndian.Uint32(f.rest)]
	f.rest = f.rest[4+len(field):]
	return field
}
