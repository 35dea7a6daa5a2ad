package pedersen

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

var order, _ = new(big.Int).SetString("7237005577332262213973186563042994240857116359379907606001950938285454250989", 10)

func littleEndian(x *big.Int, size int) []byte {
	b := x.FillBytes(make([]byte, size))
	slices.Reverse(b)
	return b
}

func scalarOfBig(t *testing.T, x *big.Int) Scalar {
	t.Helper()
	s, err := ParseScalar(littleEndian(new(big.Int).Mod(x, order), ScalarSize))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestScalarsMatchBigIntegers(t *testing.T) {
	random := rand.NewChaCha8([32]byte{4})
	next := func() (Scalar, *big.Int) {
		var b [64]byte
		_, _ = random.Read(b[:])
		x := new(big.Int).SetBytes(b[:])
		return Reduce([64]byte(littleEndian(x, 64))), x
	}
	same := func(name string, got Scalar, want *big.Int) {
		if b := got.Bytes(); got != scalarOfBig(t, want) || !slices.Equal(b[:], littleEndian(want.Mod(want, order), ScalarSize)) {
			t.Fatalf("%s is %x, want %x in the other byte order", name, b, want)
		}
	}
	for range 50 {
		s, x := next()
		u, y := next()
		same("a sum", s.Add(u), new(big.Int).Add(x, y))
		same("a difference", s.Sub(u), new(big.Int).Sub(x, y))
		same("a product", s.Mul(u), new(big.Int).Mul(x, y))
		same("an inverse", s.Invert(), new(big.Int).ModInverse(x, order))
	}
	for _, x := range []int64{0, 1, -1, 1 << 40, math.MaxInt64, math.MinInt64} {
		same("an integer", ScalarOf(x), big.NewInt(x))
	}
	same("the inverse of the zero value", Scalar{}.Invert(), new(big.Int))
}

func TestParseScalarRefusesOtherEncodings(t *testing.T) {
	for _, b := range [][]byte{nil, make([]byte, 31), make([]byte, 33), littleEndian(order, 32), slices.Repeat([]byte{255}, 32)} {
		if _, err := ParseScalar(b); err == nil {
			t.Errorf("%x was accepted", b)
		}
	}
}
