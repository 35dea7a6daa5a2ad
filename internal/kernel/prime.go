package kernel

import "math/bits"

// power returns a^e mod p. It is not for secrets.
func (p Modulus) power(a, e uint64) uint64 {
	result := uint64(1)
	for ; e > 0; e >>= 1 {
		if e&1 == 1 {
			result = p.Mul(result, a)
		}
		a = p.Mul(a, a)
	}
	return result
}

// Inverse returns 1/a modulo the prime p. It is not for secrets.
func (p Modulus) Inverse(a uint64) uint64 { return p.power(a, uint64(p)-2) }

// witnesses expose every composite number below 2^64 in Miller and Rabin's test.
var witnesses = [...]uint64{2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37}

// IsPrime is exact.
func IsPrime(n uint64) bool {
	if n < 2 {
		return false
	}
	for _, a := range witnesses {
		if n%a == 0 {
			return n == a
		}
	}
	m, twos := Modulus(n), bits.TrailingZeros64(n-1)
	for _, a := range witnesses {
		x := m.power(a, (n-1)>>twos)
		if x == 1 {
			continue
		}
		for squarings := 1; squarings < twos && x != n-1; squarings++ {
			x = m.Mul(x, x)
		}
		if x != n-1 {
			return false
		}
	}
	return true
}

// generator returns the smallest primitive root of the odd prime p.
func (p Modulus) generator() uint64 {
	order := uint64(p) - 1
	factors := primeFactors(order)
search:
	for g := uint64(2); ; g++ {
		for _, f := range factors {
			if p.power(g, order/f) == 1 {
				continue search
			}
		}
		return g
	}
}

// primeFactors returns the distinct prime factors of an even n. Trial division is enough,
// since the odd part of the order of a ring's prime has few bits.
func primeFactors(n uint64) []uint64 {
	factors := []uint64{2}
	n >>= bits.TrailingZeros64(n)
	for f := uint64(3); n > 1; {
		if IsPrime(n) {
			return append(factors, n)
		}
		for n%f != 0 {
			f += 2
		}
		factors = append(factors, f)
		for n%f == 0 {
			n /= f
		}
	}
	return factors
}
