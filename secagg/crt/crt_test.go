package crt

import (
	"errors"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestPrimesAreTheLargest(t *testing.T) {
	for width := minWidth; width <= 50; width++ {
		primes, err := Primes(width, maxCount)
		if err != nil {
			t.Fatal(err)
		}
		var want []uint64
		for p := int64(1)<<width + 1 - order; len(want) < maxCount; p -= order {
			if big.NewInt(p).ProbablyPrime(2) {
				want = append(want, uint64(p))
			}
		}
		if !slices.Equal(primes, want) {
			t.Errorf("%d bits: got %v, want %v", width, primes, want)
		}
	}
	for _, bad := range [][2]int{{23, 1}, {51, 1}, {-1, 1}, {32, 0}, {32, 9}} {
		if _, err := Primes(bad[0], bad[1]); err == nil {
			t.Errorf("gave %d primes of %d bits", bad[1], bad[0])
		}
	}
}

func TestResiduesAddUpToCapacity(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		s := Slot{Bits: 2 + random.IntN(31)}
		s.Digits = 1 + random.IntN(50/s.Bits)
		primes, _ := Primes(min(50, max(minWidth, s.Bits*s.Digits+random.IntN(2))), 1)
		s.Prime = primes[0]
		capacity, columns := s.Capacity(), 1+random.IntN(30)
		want, a, b := make([]int32, 1+random.IntN(columns*s.Digits)), []int32{}, []int32{}
		for i := range want {
			want[i] = []int32{capacity, -capacity, random.Int32N(capacity), -random.Int32N(capacity)}[random.IntN(4)]
			a, b = append(a, want[i]/3), append(b, want[i]-want[i]/3)
		}
		x, y, got := make([]uint64, columns), slices.Repeat([]uint64{1}, columns), make([]int32, len(want))
		if err := errors.Join(s.Encode(x, a, capacity), s.Encode(y, b, capacity)); err != nil {
			t.Fatal(err)
		}
		numbers := make([]int64, columns)
		for i, v := range want {
			numbers[i%columns] += int64(v) << (i / columns * s.Bits)
		}
		for j, number := range numbers {
			if x[j] = (x[j] + y[j]) % s.Prime; x[j] != uint64(number+int64(s.Prime))%s.Prime {
				t.Fatalf("%+v: the residue of %d is %d", s, number, x[j])
			}
		}
		if err := s.Decode(got, x); err != nil || !slices.Equal(got, want) {
			t.Fatalf("%+v: decoded %v with error %v, want %v", s, got, err, want)
		}
	}
}

func TestCapacity(t *testing.T) {
	for s, want := range map[Slot]int32{
		{101, 8, 1}: 50, {257, 8, 1}: 127, {65521, 8, 2}: 127, {60013, 8, 2}: 116, {4294475777, 32, 1}: 2147237888,
		{}: 0, {101, 8, 2}: 0, {101, 1, 1}: 0, {101, 33, 1}: 0, {101, 8, -1}: 0, {101, 8, math.MaxInt}: 0, {1 << 50, 8, 1}: 0,
	} {
		if got := s.Capacity(); got != want {
			t.Errorf("%+v holds %d, want %d", s, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	s, row := Slot{65521, 8, 2}, make([]uint64, 1)
	for _, v := range []int32{11, -11, math.MinInt32} {
		if !errors.Is(s.Encode(row, []int32{v, 0}, 10), ErrLimit) || !errors.Is(s.Encode(row, []int32{0, v}, 10), ErrLimit) {
			t.Errorf("%d passed a limit of 10", v)
		}
	}
	for what, err := range map[string]error{
		"a limit above the capacity": s.Encode(row, nil, 128),
		"a negative limit":           s.Encode(row, nil, -1),
		"too many values to encode":  s.Encode(row, make([]int32, 3), 1),
		"too many values to decode":  s.Decode(make([]int32, 1), nil),
		"a zero Slot":                Slot{}.Decode(nil, row),
	} {
		if err == nil {
			t.Errorf("accepted %s", what)
		}
	}
}
