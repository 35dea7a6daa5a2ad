package tlss

import (
	"errors"
	"fmt"
	"iter"
	"slices"
)

// ErrInconsistent reports wrong pads or corrections, too many to tell which.
var ErrInconsistent = errors.New("tlss: the shares are wrong in more places than can be corrected")

// Reconstruct returns the secret, and the holders whose shares disagree with it.
//
// pads has an entry for each holder, nil for those who did not answer, and at
// least threshold that are not. corrections is from Share or from Draw.
//
// The shares form a Reed-Solomon code, so every two spare ones correct a wrong
// one. If plausible is not nil, it must accept the secret, and it also decides
// where the code cannot: if there are at most 256 ways to choose threshold
// shares, Reconstruct succeeds when just one secret among them is plausible.
func (s *Scheme) Reconstruct(pads [][]uint64, corrections []uint64, plausible func(secret []uint64) bool) (secret []uint64, wrong []int, err error) {
	all, err := s.collect(pads, corrections)
	if err != nil {
		return nil, nil, err
	}
	trusted, ok := all.decode()
	if ok {
		secret = trusted.secret()
		ok = plausible == nil || plausible(secret)
	}
	if !ok && plausible != nil {
		// Beyond its distance the code may have dropped the wrong holders, so
		// the search starts afresh if it can afford to.
		if all.searchable() {
			trusted = all
		}
		trusted, secret, ok = trusted.search(plausible)
	}
	if !ok {
		return nil, nil, ErrInconsistent
	}
	if len(trusted.points) < len(all.points) {
		for x := range trusted.disagreements(all) {
			wrong = append(wrong, x-1)
		}
	}
	return secret, wrong, nil
}

// shares is the claimed values of the polynomial at some points. Its first
// threshold points define the polynomial that its methods speak of.
type shares struct {
	scheme *Scheme
	points []int
	values [][]uint64
}

func (s *Scheme) collect(pads [][]uint64, corrections []uint64) (shares, error) {
	size := s.PadSize()
	if s.holders == 0 || len(pads) != s.holders || len(corrections) != s.holders*size && len(corrections) != (s.holders-s.threshold)*size {
		return shares{}, fmt.Errorf("tlss: %d pads and %d residues of corrections do not fit %d holders of %d residues",
			len(pads), len(corrections), s.holders, size)
	}
	uncorrected := s.holders - len(corrections)/size
	all := shares{scheme: s}
	for m, share := range pads {
		if share == nil {
			continue
		}
		if !s.basis.Reduced(share) {
			return shares{}, fmt.Errorf("tlss: the pad of holder %d is not %d residues below their primes", m, size)
		}
		if m >= uncorrected {
			share = slices.Clone(corrections[(m-uncorrected)*size:][:size])
			if !s.basis.Reduced(share) {
				return shares{}, fmt.Errorf("tlss: the correction of holder %d has a residue that is not below its prime", m)
			}
			s.basis.Add(share, pads[m])
		}
		all.points, all.values = append(all.points, m+1), append(all.values, share)
	}
	if len(all.points) < s.threshold {
		return shares{}, fmt.Errorf("tlss: %d holders answered, and %d must", len(all.points), s.threshold)
	}
	return all, nil
}

func (c shares) secret() []uint64 {
	secret := make([]uint64, c.scheme.SecretSize())
	c.scheme.through(c.points[:c.scheme.threshold]).secret(secret, c.values)
	return secret
}

// disagreements yields each point of other that is off the polynomial, with the
// index of a residue where it is.
func (c shares) disagreements(other shares) iter.Seq2[int, int] {
	return func(yield func(point, residue int) bool) {
		f := c.scheme.through(c.points[:c.scheme.threshold])
		want := make([]uint64, c.scheme.PadSize())
		for j, x := range other.points {
			if slices.Contains(f.points, x) {
				continue
			}
			f.evaluate(want, c.values, x)
			for k, got := range other.values[j] {
				if got != want[k] {
					if !yield(x, k) {
						return
					}
					break
				}
			}
		}
	}
}

// keep returns the shares at the points that pass.
func (c shares) keep(pass func(point int) bool) shares {
	kept := shares{scheme: c.scheme}
	for j, x := range c.points {
		if pass(x) {
			kept.points, kept.values = append(kept.points, x), append(kept.values, c.values[j])
		}
	}
	return kept
}

// decode drops wrong shares until the rest agree, or it cannot tell which to
// drop. One residue that disagrees is enough to convict a holder, so it decodes
// single residues and never whole vectors.
func (c shares) decode() (rest shares, agree bool) {
	for _, k := range c.disagreements(c) {
		word := make([]uint64, len(c.points))
		for j := range word {
			word[j] = c.values[j][k]
		}
		field := c.scheme.fields()[k/c.scheme.basis.Length]
		faults := field.locate(c.points, word, c.scheme.threshold)
		if len(faults) == 0 {
			return c, false
		}
		return c.keep(func(x int) bool { return !slices.Contains(faults, x) }).decode()
	}
	return c, true
}
