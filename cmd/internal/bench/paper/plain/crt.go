package plain

import "math/big"

// A crt packs values into one residue, as in the paper's section 5.2.2.
type crt struct {
	primes  []*big.Int // consecutive, above the plaintext modulus
	product *big.Int   // p_c
	basis   []*big.Int // M_i * y_i
}

func newCRT(bits, count int) crt {
	c := crt{product: big.NewInt(1)}
	for p := new(big.Int).Lsh(one, uint(bits)); len(c.primes) < count; {
		p = nextPrime(p, 1)
		c.primes = append(c.primes, p)
		c.product.Mul(c.product, p)
	}
	for _, p := range c.primes {
		others := new(big.Int).Quo(c.product, p)
		c.basis = append(c.basis, others.Mul(others, new(big.Int).ModInverse(others, p)))
	}
	return c
}

// encode sets each residue of dst from the next few values.
func (c crt) encode(dst []big.Int, values []int32) {
	modular := calculator{q: c.product}
	var sum, lifted, term big.Int
	for j := range dst {
		sum.SetInt64(0)
		for i, x := range c.group(values, j) {
			if lifted.SetInt64(int64(x)); x < 0 {
				lifted.Add(&lifted, c.primes[i])
			}
			sum.Add(&sum, term.Mul(&lifted, c.basis[i]))
		}
		modular.reduce(&dst[j], &sum)
	}
}

// decode is the inverse of encode.
func (c crt) decode(values []int32, src []big.Int) {
	var quotient, residue big.Int
	for j := range src {
		group := c.group(values, j)
		for i := range group {
			quotient.QuoRem(&src[j], c.primes[i], &residue)
			x, p := residue.Int64(), c.primes[i].Int64()
			if x > p/2 {
				x -= p
			}
			group[i] = int32(x)
		}
	}
}

func (c crt) group(values []int32, j int) []int32 {
	return values[j*len(c.primes) : min((j+1)*len(c.primes), len(values))]
}
