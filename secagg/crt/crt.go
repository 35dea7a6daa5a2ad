// Package crt encodes small signed integers as residues, so that adding the
// residues adds the integers (section 5 of the NFSA paper). Most programs want
// package secagg, which chooses the encoding for them.
//
// The moduli are the NTT primes of the mask's ring, from [Primes]. A ring
// element is held as its residues, so the Chinese remainder theorem packs the
// slots of one coefficient with no arithmetic at all. What is left to do is in
// [Slot]: it lifts signed values, and lets narrow ones share a prime.
package crt

import (
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

// A Slot holds Digits signed values of Bits bits each in one residue modulo
// Prime, as the digits of a number in radix 2^Bits.
type Slot struct {
	Prime        uint64
	Bits, Digits int
}

// Capacity returns the largest magnitude that every digit of a sum may reach
// and still decode. It is zero for a Slot that can hold nothing.
func (s Slot) Capacity() int32 {
	const widest = kernel.MaxModulusBits
	if s.Bits < 2 || s.Bits > 32 || s.Digits < 1 || s.Digits > widest/s.Bits || s.Prime == 0 || s.Prime >= 1<<widest {
		return 0
	}
	var ones uint64 // the number whose every digit is 1
	for range s.Digits {
		ones = ones<<s.Bits | 1
	}
	return int32(min(1<<(s.Bits-1)-1, (s.Prime-1)/2/ones))
}

// ErrLimit reports a value of too great a magnitude, without telling which.
var ErrLimit = errors.New("a value is beyond the limit")

// Encode sets row to the residues of values: digit d of row[j] is
// values[d*len(row)+j], or zero past the end of values. It returns [ErrLimit]
// if a magnitude exceeds limit, and takes the same time whichever one does.
func (s Slot) Encode(row []uint64, values []int32, limit int32) error {
	clear(row)
	return s.Mask(row, values, limit)
}

// Mask is Encode minus the reduced residues that row holds, in one pass.
func (s Slot) Mask(row []uint64, values []int32, limit int32) error {
	if err := s.check(row, values); err != nil {
		return err
	}
	if limit < 0 || limit > s.Capacity() {
		return fmt.Errorf("crt: limit %d is not between 0 and the slot's capacity, %d", limit, s.Capacity())
	}
	p, n := kernel.Modulus(s.Prime), min(len(row), len(values))
	within := p.SubFromDigits(row[:n], values, limit)
	p.Negate(row[n:])
	for shift := s.Bits; len(values) > n; shift += s.Bits {
		values = values[n:]
		n = min(len(row), len(values))
		within = p.AddDigits(row[:n], values, shift, limit) && within
	}
	if !within {
		return ErrLimit
	}
	return nil
}

// Decode is the inverse of Encode, for any sum of rows whose digits stay within Capacity.
func (s Slot) Decode(values []int32, row []uint64) error {
	if err := s.check(row, values); err != nil {
		return err
	}
	for shift := 0; len(values) > 0; shift += s.Bits {
		n := min(len(row), len(values))
		kernel.Modulus(s.Prime).Digits(values[:n], row, shift, s.Bits)
		values = values[n:]
	}
	return nil
}

func (s Slot) check(row []uint64, values []int32) error {
	if s.Capacity() == 0 {
		return fmt.Errorf("crt: a residue modulo %d cannot hold %d values of %d bits", s.Prime, s.Digits, s.Bits)
	}
	if len(values) > len(row)*s.Digits {
		return fmt.Errorf("crt: %d values do not fit %d residues of %d digits", len(values), len(row), s.Digits)
	}
	return nil
}
