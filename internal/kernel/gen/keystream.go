package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	blockSize = 16
	// inFlight is how many registers it takes to hide the latency of a round.
	inFlight = 8
)

// keyStream encrypts counters, with one block in a register under AVX2, and four under AVX-512.
func (s isa) keyStream() {
	blocks, fresh, xor := 1, XMM, s.pick(VPXOR, VPXORQ)
	if s == avx512 {
		blocks, fresh = 4, ZMM
	}
	// everyBlock returns a register with the block at m in each of its places.
	everyBlock := func(m Mem) vec {
		v := fresh()
		if s == avx2 {
			VMOVDQU(m, v)
		} else {
			VBROADCASTI32X4(m, v)
		}
		return v
	}

	// A counter counts in the high word of its block, whose bytes then swap.
	table := GLOBL("counters"+s.name, RODATA|NOPTR)
	words := []uint64{0x0706050403020100, 0x08090a0b0c0d0e0f, 0, uint64(blocks), 0, 0, 0, 1, 0, 2, 0, 3}
	for i, w := range words[:4+2*blocks] {
		DATA(8*i, U64(w))
	}
	s.function("keyStream", "(dst *byte, n int, keys *uint32, rounds int, counter uint64)")
	dst, keys, rounds, lastKey := pointer("dst"), pointer("keys"), param("rounds"), GP64()
	IMUL3Q(U32(blockSize), rounds, lastKey)
	swap, step, counters := everyBlock(table), everyBlock(table.Offset(blockSize)), fresh()
	VMOVQ(param("counter"), counters.AsX())
	VPBROADCASTQ(counters.AsX(), counters)
	VPSLLDQ(U8(8), counters, counters)
	VPADDQ(table.Offset(2*blockSize), counters, counters)

	repeat("loop", param("n"), inFlight*blocks*blockSize, func() {
		first := everyBlock(keys)
		state := each(make([]vec, inFlight), func(int) vec {
			x := fresh()
			VPSHUFB(swap, counters, x)
			VPADDQ(step, counters, counters)
			xor(first, x, x)
			return x
		})
		encrypt := func(from, to int) {
			for round := from; round < to; round++ {
				key := everyBlock(keys.Offset(round * blockSize))
				for _, x := range state {
					VAESENC(key, x, x)
				}
			}
		}
		encrypt(1, 10)
		CMPQ(rounds, U8(10))
		JE(LabelRef("last"))
		encrypt(10, 14)
		Label("last")
		key := everyBlock(keys.Idx(lastKey, 1))
		for i, x := range state {
			VAESENCLAST(key, x, x)
			s.move(x, dst.Offset(i*blocks*blockSize))
		}
		advance(inFlight*blocks*blockSize, dst)
	})
	leave()
}

// subWord passes each byte through the S-box, with no table to index.
func subWord() {
	avx2.function("subWord", "(x uint32) uint32")
	word, x := Load(Param("x"), GP32()).(reg.GPVirtual), XMM()
	VMOVD(word, x)
	VPBROADCASTD(x, x)
	VAESKEYGENASSIST(U8(0), x, x)
	VMOVD(x, word)
	Store(word, ReturnIndex(0))
	RET()
}
