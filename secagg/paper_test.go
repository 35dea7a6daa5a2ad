package secagg

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math/big"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
)

// TestAlgorithm2 holds uploads and their sum against the paper's formulas on
// whole numbers modulo q, which share no arithmetic with the kernels.
func TestAlgorithm2(t *testing.T) {
	for _, c := range vectorCases[1:4] {
		t.Run(c.name, func(t *testing.T) {
			p := must(build(c.blueprint))
			f := federationOf(p)
			f.clients = f.clients[:c.uploads]
			paper, g, public := newPaper(p), p.grid(), publicRows(f.round)
			inputs, server := f.inputs(rand.New(rand.NewPCG(1, 2))), must(NewServer(f.round))
			summedKey, total := zeros(g.degree), zeros(g.blocks()*g.degree)

			for i, client := range f.clients {
				upload, rows := must(client.mask(nil, f.round, inputs[i], nonce{1})), make([]uint64, p.sharing.SecretSize())
				must(0, server.Add(upload))
				must(0, client.drawKey(rows, make([]byte, p.correctionsSize()), f.round, nonce{1}))
				key := paper.lift(rows)
				for j, k := range key {
					summedKey[j].Add(summedKey[j], k)
				}
				_, masked := p.splitUpload(upload)
				for block, h := range public {
					for j, mask := range paper.prf(key, paper.lift(h))[:g.columns(block)] {
						want := paper.mask(paper.plain(inputs[i], block, j), mask)
						sent := make([]int64, g.slots)
						for slot := range sent {
							sent[slot] = fieldAt(g.row(masked, block, slot), j, g.width)
						}
						if got := paper.mask(sent, big.NewInt(fieldAt(g.lowRow(masked, block), j, g.lowWidth))); got.Cmp(want) != 0 {
							t.Fatalf("block %d, coefficient %d: the upload says %v, and the paper %v", block, j, got, want)
						}
						total[block*g.degree+j].Add(total[block*g.degree+j], want)
					}
				}
			}

			f.answer(t, server, upTo(p.Threshold)...)
			wantSum(t, server, inputs)
			sum, _, _ := server.Sum()
			for block, h := range public {
				for j, y := range paper.prf(summedKey, paper.lift(h))[:g.columns(block)] {
					y.Add(y, total[block*g.degree+j]).Mod(y, paper.pr).Div(y, paper.delta)
					if got := paper.crt(paper.plain(sum, block, j), paper.pc); got.Cmp(y) != 0 {
						t.Fatalf("block %d, coefficient %d: the server unmasks %v, and the paper %v", block, j, got, y)
					}
				}
			}
		})
	}
}

// paper is the notation of the paper, for one choice of moduli.
type paper struct {
	*Params
	delta, pc, pr, q *big.Int
	units            []*big.Int // each is 1 modulo one prime of q, and 0 modulo the others
	inversePowers    []*big.Int // of a primitive 2n-th root of unity modulo q
}

// newModuli returns a paper with just delta, pc, pr and q.
func newModuli(p *Params) *paper {
	s := &paper{Params: p, delta: big.NewInt(1 << bits.Len(uint(p.Clients))), q: big.NewInt(1)}
	for _, prime := range p.basis.Primes {
		s.pc, s.q = s.q, new(big.Int).Mul(s.q, big.NewInt(int64(prime)))
	}
	s.pr = new(big.Int).Mul(s.delta, s.pc)
	return s
}

func newPaper(p *Params) *paper {
	s := newModuli(p)
	var roots []int64
	for _, prime := range p.basis.Primes {
		roots = append(roots, psi(uint64(prime), p.degree()).Int64())
		others := new(big.Int).Div(s.q, big.NewInt(int64(prime)))
		s.units = append(s.units, others.Mul(others, new(big.Int).ModInverse(others, big.NewInt(int64(prime)))))
	}
	inverse := new(big.Int).ModInverse(s.crt(roots, s.q), s.q)
	for power := big.NewInt(1); len(s.inversePowers) < p.degree(); power = s.mul(power, inverse) {
		s.inversePowers = append(s.inversePowers, power)
	}
	return s
}

func (s *paper) mul(a, b *big.Int) *big.Int {
	product := new(big.Int).Mul(a, b)
	return product.Mod(product, s.q)
}

func (s *paper) crt(residues []int64, modulus *big.Int) *big.Int {
	x := new(big.Int)
	for i, residue := range residues {
		term := big.NewInt(residue)
		x.Add(x, term.Mul(term, s.units[i]))
	}
	return x.Mod(x, modulus)
}

// lift turns a row for each prime into one row modulo q.
func (s *paper) lift(rows []uint64) []*big.Int {
	lifted, residues := make([]*big.Int, s.degree()), make([]int64, len(s.units))
	for j := range lifted {
		for i := range residues {
			residues[i] = int64(rows[i*s.degree()+j])
		}
		lifted[j] = s.crt(residues, s.q)
	}
	return lifted
}

// prf returns floor(INTT(h . key) * pr / q).
func (s *paper) prf(key, h []*big.Int) []*big.Int {
	product := make([]*big.Int, len(key))
	for j := range product {
		product[j] = s.mul(key[j], h[j])
	}
	y, overN := s.interpolate(product, 1), new(big.Int).ModInverse(big.NewInt(int64(len(key))), s.q)
	for j := range y {
		y[j] = s.mul(y[j], overN)
		y[j].Mul(y[j], s.pr).Div(y[j], s.q)
	}
	return y
}

// interpolate returns len(values) times the polynomial that has these values at
// the roots of X^len(values) - psi^(exponent*len(values)), in bit-reversed order.
func (s *paper) interpolate(values []*big.Int, exponent int) []*big.Int {
	half := len(values) / 2
	if half == 0 {
		return values
	}
	// The halves are the remainders modulo X^half - w and X^half + w.
	a, b := s.interpolate(values[:half], exponent), s.interpolate(values[half:], exponent+s.degree()/half)
	for j := range half {
		a[j], b[j] = new(big.Int).Add(a[j], b[j]), s.mul(a[j].Sub(a[j], b[j]), s.inversePowers[exponent*half])
	}
	return slices.Concat(a, b)
}

// mask returns Delta*CRT(x) - f mod Delta*pc.
func (s *paper) mask(x []int64, f *big.Int) *big.Int {
	c := s.crt(x, s.pc)
	return c.Mul(c, s.delta).Sub(c, f).Mod(c, s.pr)
}

// plain returns the number that each slot of one coefficient carries.
func (s *paper) plain(values []int32, block, column int) []int64 {
	x, g := make([]int64, s.slots), s.grid()
	for slot := range x {
		for digit := range s.digits {
			at := block*g.valuesPerBlock() + (slot*s.digits+digit)*(g.columns(block)-checkColumns) + column - checkColumns
			if column >= checkColumns && at < len(values) {
				x[slot] += int64(values[at]) << (digit * s.Bits)
			}
		}
	}
	return x
}

// psi returns g^((p-1)/(2n)), for the smallest primitive root g of p.
func psi(p uint64, n int) *big.Int {
	var factors []uint64
	rest := p - 1
	for d := uint64(2); d*d <= rest; d++ {
		for ; rest%d == 0; rest /= d {
			factors = append(factors, d)
		}
	}
	factors = append(factors, max(rest, 2))
	for g := int64(2); ; g++ {
		power := func(divisor uint64) *big.Int {
			return new(big.Int).Exp(big.NewInt(g), big.NewInt(int64((p-1)/divisor)), big.NewInt(int64(p)))
		}
		if !slices.ContainsFunc(factors, func(d uint64) bool { return power(d).Int64() == 1 }) {
			return power(uint64(2 * n))
		}
	}
}

// publicRows returns the H of each block, drawn word by word from one long key stream.
func publicRows(r *Round) (blocks [][]uint64) {
	p, n, stride := r.params, r.params.degree(), 0
	for _, prime := range p.basis.Primes {
		stride += (bits.Len64(uint64(prime)) + 7) / 8 * (n + n/32)
	}
	if p.short() {
		n, stride = checkColumns, 256
	}
	stream := make([]byte, p.grid().blocks()*stride)
	cipher.NewCTR(must(aes.NewCipher(r.maskInput[:])), make([]byte, aes.BlockSize)).XORKeyStream(stream, stream)
	for unread := range slices.Chunk(stream, stride) {
		var rows []uint64
		for i, prime := range p.basis.Primes {
			for width := bits.Len64(uint64(prime)); len(rows) < (i+1)*n; unread = unread[(width+7)/8:] {
				if word := binary.LittleEndian.Uint64(unread) % (1 << width); word < uint64(prime) {
					rows = append(rows, word)
				}
			}
		}
		blocks = append(blocks, rows)
	}
	return blocks
}

func fieldAt(packed []byte, index, width int) (v int64) {
	for bit := range width {
		at := index*width + bit
		v |= int64(packed[at/8]>>(at%8)&1) << bit
	}
	return v
}

func zeros(n int) []*big.Int {
	all := make([]*big.Int, n)
	for i := range all {
		all[i] = new(big.Int)
	}
	return all
}
