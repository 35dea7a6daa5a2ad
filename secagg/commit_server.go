package secagg

import (
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/pedersen"
)

// committed is what a server keeps of commitments. Its zero value is that of a round without any.
type committed struct {
	parts       int
	commitments map[PublicKey][]byte
	corrections scalars // of the blindings, summed, by seat and then by part
}

// NewCommittedServer is [NewServer] for uploads that end with a [Client.Commit] to so many parts.
// Its answers must be from [Decryptor.AnswerCommitted].
func NewCommittedServer(r *Round, parts int) (*Server, error) {
	if err := checkParts(parts); err != nil {
		return nil, err
	}
	s, err := NewServer(r)
	if err == nil {
		s.committed = committed{parts, map[PublicKey][]byte{}, make(scalars, r.params.corrections()*parts)}
	}
	return s, err
}

// read checks what follows an upload's masked vector, and returns what adds it.
func (c *committed) read(trailer []byte) (add func(from PublicKey), err error) {
	if c.parts == 0 {
		return func(PublicKey) {}, nil
	}
	commitments := slices.Clone(trailer[:c.parts*CommitmentSize])
	for commitment := range slices.Chunk(commitments, CommitmentSize) {
		if err := pedersen.Commitment(commitment).Check(); err != nil {
			return nil, err
		}
	}
	corrections, err := parseScalars(trailer[len(commitments):])
	return func(from PublicKey) {
		c.commitments[from] = commitments
		c.corrections.add(corrections)
	}, err
}

// Commitments returns each survivor's, in the order of [Server.Survivors]. The caller must not change them.
func (s *Server) Commitments() [][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.commitments()
}

func (s *Server) commitments() (all [][]byte) {
	for _, survivor := range sortSurvivors(s.nonces) {
		all = append(all, s.committed.commitments[survivor.key])
	}
	return all
}

// Blindings returns the sum of the survivors' blindings for each part, which opens their commitments to
// sums. Where the decryptors' shares disagree, it finds the right ones by that test, provided that
// one answer is wrong and there is a spare. A part without Values gets zero.
func (s *Server) Blindings(sums []Part) ([]byte, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(sums) != s.committed.parts || len(sums) == 0 {
		return nil, fmt.Errorf("secagg: got %d parts, and the round commits to %d", len(sums), s.committed.parts)
	}
	seats, shares := s.blindingShares()
	threshold := s.round.params.Threshold
	if len(seats) < threshold {
		return nil, fmt.Errorf("secagg: %w: %d open, and the threshold is %d", ErrTooFewAnswers, len(seats), threshold)
	}
	f := through(seats[:threshold])
	blindings := f.at(0, shares)
	if slices.ContainsFunc(seats[threshold:], func(seat int) bool { return !slices.Equal(f.at(seat+1, shares), shares[seat]) }) {
		var candidates []scalars // each seat is left out of one
		for first := range seats {
			candidates = append(candidates, through(slices.Concat(seats, seats)[first:][:threshold]).at(0, shares))
		}
		if err := pickBlindings(blindings, candidates, sums, s.commitments()); err != nil {
			return nil, err
		}
	}
	for i, sum := range sums {
		if sum.Values == nil {
			blindings[i] = pedersen.Scalar{}
		}
	}
	return blindings.appendTo(nil), nil
}

// blindingShares returns the seats whose answers open, and the shares by seat. It needs s.mu.
func (s *Server) blindingShares() (seats []int, shares []scalars) {
	p, parts := s.round.params, s.committed.parts
	shares = make([]scalars, p.Decryptors)
	for seat, locked := range s.locked {
		if locked == nil {
			continue
		}
		text, _, err := p.open(s.locked, seat, parts)
		if err == nil {
			shares[seat], err = parseScalars(text[p.shareSize():])
		}
		if err != nil {
			continue
		}
		if seats = append(seats, seat); seat >= p.Threshold {
			shares[seat].add(s.committed.corrections[(seat-p.Threshold)*parts:])
		}
	}
	return seats, shares
}

// pickBlindings sets each of blindings to a candidate that opens its part.
func pickBlindings(blindings scalars, candidates []scalars, sums []Part, commitments [][]byte) error {
	for i, sum := range sums {
		opens, err := sum.opener(i, commitments)
		if err != nil {
			return err
		}
		right := slices.IndexFunc(candidates, func(c scalars) bool { return opens(c[i]) })
		if right < 0 {
			return fmt.Errorf("secagg: the shares of the blindings disagree, and with any of them %w", ErrNotOpened)
		}
		blindings[i] = candidates[right][i]
	}
	return nil
}
