package stage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
)

// An opening shows a sum to those who are to check it. docs/spec/verified.md has its bytes.

var errMalformedOpening = errors.New("the opening of the sum is cut short or malformed")

// Parts returns the number of commitments in an upload, which is 0 without [Attempt.Commit].
func (s *Server) Parts() int { return s.committed }

// Pledge is [Offer.Pledge].
func (s *Server) Pledge(upload []byte) (Pledge, error) {
	if s.committed == 0 {
		return Pledge{}, errNotCommitted
	}
	pledge, _, err := s.pledge(upload)
	return pledge, err
}

// keepNames holds on to the names in an upload that is in the sum. It needs s.mu.
func (s *Server) keepNames(upload []byte) {
	if s.committed > 0 {
		_, names, _ := s.pledge(upload) // the sum has accepted it
		sender, _ := Sender(upload)
		s.named[sender] = slices.Clone(names)
	}
}

// open returns the mean of a sum with commitments, and its opening.
func (s *Server) open(sum vector) (result Result, err error) {
	parts, unopened, err := s.cut(sum)
	if err != nil {
		return Result{}, err
	}
	blindings, err := s.sum.Blindings(parts)
	if err != nil {
		return Result{}, err
	}
	survivors := s.Survivors()
	if result, err = s.mean(sum, &s.names, len(survivors)); err != nil {
		return Result{}, err
	}
	opening := binary.LittleEndian.AppendUint16([]byte{version}, uint16(len(survivors)))
	for i, commitments := range s.sum.Commitments() {
		opening = append(append(opening, s.named[survivors[i]]...), commitments...)
	}
	result.Unopened, result.Opening = unopened, sum.appendTo(append(opening, blindings...))
	return result, nil
}

func (v vector) appendTo(dst []byte) []byte {
	dst, _ = binary.Append(dst, binary.LittleEndian, v.integers) // it fails only for other types
	dst, _ = binary.Append(dst, binary.LittleEndian, v.residues)
	return dst
}

func (p plan) parseVector(data []byte) (v vector, err error) {
	length, size := p.params.Config().Length, 4
	if p.packed() {
		size = 8
	}
	if len(data) != length*size {
		return v, errMalformedOpening
	}
	if !p.packed() {
		v.integers = make([]int32, length)
		_, err = binary.Decode(data, binary.LittleEndian, v.integers)
		return v, err
	}
	v.residues = make([]int64, length)
	_, err = binary.Decode(data, binary.LittleEndian, v.residues)
	return v, err
}

// Follow holds the offer of a round's training against the attempt that it should be, of which it
// reads what decides the bounds: Ranges, Norm, Privacy, Precise, Freeze and Settings. It returns an
// offer whose uploads have commitments, and that can [Offer.Verify] their sum.
func (o *Offer) Follow(a Attempt) (_ *Offer, err error) {
	if o.Evaluate() || o.query != nil || o.Survey() {
		return nil, errOnlyTraining
	}
	followed := *o
	followed.commits = true
	a.Round, a.Clients, a.Model = o.Number(), o.round.Params().Config().Clients, o.model
	if o.private == nil {
		followed.layout, err = o.layout.Follow(a.quantizing(o.layout.Limit(), 1))
		return &followed, err
	}
	if followed.private, err = privacy.NewLayout(o.model, a.privateSum(), slotsOf(o.round.Params())); err != nil {
		return nil, err
	}
	if !bytes.Equal(followed.private.Bytes(), o.private.Bytes()) {
		return nil, fmt.Errorf("the round clips to %g, and should to %g, or it has another rotation than it should", o.private.Clip(), followed.private.Clip())
	}
	if err := o.checkPrivateBits(a); err != nil {
		return nil, err
	}
	return &followed, nil
}

// checkPrivateBits refuses narrower slots than a's. They would keep to the budget, but round most of a change away.
func (o *Offer) checkPrivateBits(a Attempt) error {
	got := o.round.Params().Config()
	a.MinSurvivors = got.MinSurvivors
	_, least, err := a.PrivateLayout()
	if err == nil && got.Bits < least {
		err = fmt.Errorf("the round has slots of %d bits, and should have %d or more", got.Bits, least)
	}
	return err
}

// Verify returns what [Server.Finish] did, if its [Result.Opening] has the sum of just those uploads
// whose pledges are given, in the order of the request. The opening need not be trusted. Only the
// tensors in [Result.Unopened] rest on the server's word.
func (o *Offer) Verify(opening []byte, pledges []Pledge) (Result, error) {
	if !o.commits {
		return Result{}, errNotCommitted
	}
	p := o.plan()
	names, commitments, rest, err := p.readSurvivors(opening, pledges)
	if err != nil {
		return Result{}, err
	}
	size := secagg.BlindingsSize(p.parts())
	if len(rest) < size {
		return Result{}, errMalformedOpening
	}
	sum, err := p.parseVector(rest[size:])
	if err != nil {
		return Result{}, err
	}
	parts, unopened, err := p.cut(sum)
	if err != nil {
		return Result{}, err
	}
	if err := secagg.CheckSum(parts, commitments, rest[:size]); err != nil {
		return Result{}, err
	}
	result, err := p.mean(sum, names, len(pledges))
	result.Unopened = unopened
	return result, err
}

// readSurvivors reads an opening up to its blindings.
func (p plan) readSurvivors(opening []byte, pledges []Pledge) (_ *quantize.MetricNames, commitments [][]byte, rest []byte, err error) {
	if err := checkVersion("opening", opening); err != nil {
		return nil, nil, nil, err
	}
	if len(opening) < 3 {
		return nil, nil, nil, errMalformedOpening
	}
	if count := int(binary.LittleEndian.Uint16(opening[1:])); count != len(pledges) {
		return nil, nil, nil, fmt.Errorf("it is over %d survivors, and the request listed %d", count, len(pledges))
	}
	names, size, rest := new(quantize.MetricNames), p.parts()*secagg.CommitmentSize, opening[3:]
	for i, pledge := range pledges {
		own, after, err := cutNames(rest, mostNames)
		if err != nil || len(after) < size {
			return nil, nil, nil, errMalformedOpening
		}
		if pledgeOf(rest[:len(rest)-len(after)], after[:size]) != pledge {
			return nil, nil, nil, fmt.Errorf("survivor %d has signed other commitments, or other names of metrics", i+1)
		}
		names.Add(own)
		commitments, rest = append(commitments, after[:size]), after[size:]
	}
	return names, commitments, rest, nil
}
