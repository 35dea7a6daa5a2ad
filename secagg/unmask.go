package secagg

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/crt"
	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
	"github.com/nfsa-fl/nfsa/secagg/tlss"
)

// AddAnswer takes the answer of one decryptor, locked or not, once. The caller vouches for from.
func (s *Server) AddAnswer(from PublicKey, answer []byte) error {
	if err := s.check(); err != nil {
		return err
	}
	p := s.round.params
	seat := slices.Index(s.round.committee, from)
	if seat < 0 {
		return fmt.Errorf("secagg: answer from %s, which is not in the committee", from.short())
	}
	kind, size := kindAnswer, p.AnswerSize()
	if s.committed.parts > 0 || len(answer) >= prefixSize && answer[1] == byte(kindLocked) {
		kind, size = kindLocked, p.LockedAnswerSize()+BlindingsSize(s.committed.parts)
	}
	in, err := kind.open(answer, answerHeaderSize)
	if err != nil {
		return err
	}
	if err := kind.checkSize(answer, size); err != nil {
		return err
	}
	digest, claimed := [sha256.Size]byte(in.bytes(sha256.Size)), in.number(1)
	var pad []uint64
	var locked *lockedAnswer
	var inRange bool
	if kind == kindLocked {
		locked, inRange = p.readLocked(in)
	} else {
		pad = make([]uint64, p.basis.Size())
		inRange = p.basis.Unpack(pad, in)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.request == nil || digest != s.digest:
		return fmt.Errorf("secagg: answer of decryptor %s is not to this round's request", from.short())
	case claimed != seat:
		return fmt.Errorf("secagg: answer from decryptor %s, in seat %d, was made by the one in seat %d", from.short(), seat, claimed)
	case !inRange:
		return fmt.Errorf("secagg: answer of decryptor %s: %w", from.short(), errOutOfRange)
	case s.answered(seat):
		return fmt.Errorf("secagg: answer of decryptor %s is repeated: its first one counts", from.short())
	}
	s.answers[seat], s.locked[seat] = pad, locked
	return nil
}

func (s *Server) answered(seat int) bool { return s.answers[seat] != nil || s.locked[seat] != nil }

// Sum returns the exact sum of the survivors' values, and the decryptors whose
// answers it had to correct. After [ErrTooFewAnswers] or [ErrCorrupt], it may be
// called again once more answers are in.
//
// With no spare answer, the checks catch faults, but not an answer crafted to
// pass them. Wait for spare answers where decryptors might cheat.
func (s *Server) Sum() (sum []int32, wrong []PublicKey, err error) {
	if err := s.check(); err != nil {
		return nil, nil, err
	}
	return sumOf(s, crt.Slot.Decode)
}

// Disputed reports that the last sum failed because the answers allow several keys that pass the
// checks. That takes a crafted share, which may be a decryptor's or a client's.
func (s *Server) Disputed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.disputed
}

// sumOf unmasks the total, and has decode turn each row of residues into its values.
func sumOf[T any](s *Server, decode func(slot crt.Slot, values []T, row []uint64) error) (sum []T, wrong []PublicKey, err error) {
	u, err := s.Unmask()
	if err != nil {
		return nil, nil, err
	}
	sum = make([]T, s.round.params.Length)
	if err := read(u, sum, 0, decode); err != nil {
		return nil, nil, err
	}
	return sum, u.wrong, nil
}

// Unmask is [Server.Sum] for a vector that is too long to hold twice: its sum is read piece by piece.
func (s *Server) Unmask() (*Unmasked, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	r, p := s.round, s.round.params
	answers := 0
	for seat := range s.answers {
		if s.answered(seat) {
			answers++
		}
	}
	if answers < p.Threshold {
		return nil, fmt.Errorf("secagg: %w: %d of the %d decryptors, and the threshold is %d", ErrTooFewAnswers, answers, p.Decryptors, p.Threshold)
	}
	pads, spoilers := s.unlock()
	corrupt := fmt.Errorf("secagg: %w (%d answers, threshold %d)", ErrCorrupt, answers, p.Threshold)
	if opened := slices.DeleteFunc(slices.Clone(pads), func(pad []uint64) bool { return pad == nil }); len(opened) < p.Threshold {
		return nil, corrupt
	}
	cleared := false
	key, seats, err := p.sharing.Reconstruct(pads, s.total.loadCorrections(), func(key []uint64) bool {
		clears := s.total.unmask(nil, key, r.maskInput, 0, 1) == nil
		cleared = cleared || clears
		return clears
	})
	s.disputed = cleared && err != nil
	if errors.Is(err, tlss.ErrInconsistent) {
		err = corrupt
	}
	if err != nil {
		return nil, err
	}
	u := &Unmasked{server: s, key: key, corrupt: corrupt}
	for seat, key := range r.committee {
		if slices.Contains(seats, seat) || slices.Contains(spoilers, seat) {
			u.wrong = append(u.wrong, key)
		}
	}
	return u, nil
}

// A decoder takes the row of residues that holds a sum's values [from, to).
type decoder func(slot crt.Slot, row []uint64, from, to int) error

// unmask gives the rows of some blocks to decode, which is nil in a trial.
// It returns ErrCorrupt if a check column is not zero under this key.
func (t *total) unmask(decode decoder, key []uint64, input [16]byte, from, to int) error {
	p, g := t.params, t.params.grid()
	mask, err := p.openMask(key, input)
	if err != nil {
		return err
	}
	defer mask.Close()
	scratch := rns.Borrow(g.degree)
	defer scratch.Release()
	for block := from; block < to; block++ {
		hi, lo := mask.Block(uint32(block))
		x := scratch.Words[:g.columns(block)]
		// The total plus the mask is D*(C + hi) - (L - lo), which is D times the
		// sum plus an error below D. So the sum is C + hi - ceil((L - lo)/D).
		t.lows.Load(x, block*g.degree)
		carry := lo[:len(x)]
		kernel.Carry(carry, x, lo, g.lowWidth)
		for i, slot := range p.encoding {
			prime := p.basis.Primes[i]
			t.slots[i].Load(x, block*g.degree)
			prime.Add(x, x, hi[i])
			prime.Sub(x, x, carry)
			if slices.Max(x[:checkColumns]) != 0 {
				return ErrCorrupt
			}
			if decode == nil {
				continue
			}
			first, end := g.run(block, i)
			if err := decode(slot, x[checkColumns:], first, end); err != nil {
				return err
			}
		}
	}
	return nil
}
