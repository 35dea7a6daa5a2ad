package main

import (
	"fmt"
	"math"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The kernels here wait for memory, so AVX2 serves both levels. Each takes a positive multiple
// of 32 elements.

func combine() {
	TEXT("combineAVX2", NOSPLIT, "func(dst, x, y *float32, n int, a, b, c float32)")
	Pragma("noescape")
	dst, x, y := argument("dst"), argument("x"), argument("y")
	a, b, c := broadcast("a"), broadcast("b"), broadcast("c")
	each(4, func(_ int, at func(Register) Mem) {
		v := YMM()
		VMOVUPS(at(x), v)
		VFMADD213PS(c, a, v)
		VFMADD231PS(at(y), b, v)
		VMOVUPS(v, at(dst))
	})
	VZEROUPPER()
	RET()
}

func gate() {
	TEXT("gateAVX2", NOSPLIT, "func(dst, x, y *float32, n int)")
	Pragma("noescape")
	dst, x, y := argument("dst"), argument("x"), argument("y")
	zero := constant(0)
	const notGreaterOrEqual = 0x19 // true for NaN
	each(4, func(_ int, at func(Register) Mem) {
		v := YMM()
		VCMPPS(U8(notGreaterOrEqual), at(y), zero, v)
		VANDPS(at(x), v, v)
		VMOVUPS(v, at(dst))
	})
	VZEROUPPER()
	RET()
}

// squash computes a*tanh(a*x)+b. With 2ax = n*ln(2)+r, e = exp(2ax)-1 is 2^n*(exp(r)-1) + 2^n-1,
// and tanh(ax) is e/(e+2), which stays accurate near zero.
func squash() {
	TEXT("squashAVX2", NOSPLIT, "func(dst, x *float32, n int, a, b float32)")
	Pragma("noescape")
	dst, x := argument("dst"), argument("x")
	a, b := broadcast("a"), broadcast("b")
	high, low, one := constant(20), constant(-20), constant(1) // tanh(10) rounds to 1
	each(1, func(_ int, at func(Register) Mem) {
		r, n, power, e := YMM(), YMM(), YMM(), YMM()
		VMULPS(at(x), a, r)
		VADDPS(r, r, r)
		VMINPS(r, high, r) // in this order, NaN survives
		VMAXPS(r, low, r)
		VMULPS(constant(math.Log2E), r, n)
		VCVTPS2DQ(n, power)
		VCVTDQ2PS(power, n)
		VFNMADD231PS(constant(math.Ln2), n, r)
		VPSLLD(U8(23), power, power)
		VPADDD(one, power, power)

		// Seven terms of the series give exp(r)-1 within 2e-8 of itself, for |r| <= ln(2)/2.
		factorial := 5040.0
		VMOVAPS(constant(1/factorial), e)
		for term := 7.0; term > 1; term-- {
			factorial /= term
			VFMADD213PS(constant(1/factorial), r, e)
		}
		VMULPS(r, e, e)

		VSUBPS(one, power, n)
		VFMADD213PS(n, power, e)
		VADDPS(constant(2), e, n)
		VDIVPS(n, e, e)
		VFMADD213PS(b, a, e)
		VMOVUPS(e, at(dst))
	})
	VZEROUPPER()
	RET()
}

func sum() {
	TEXT("sumAVX2", NOSPLIT, "func(x *float32, n int) float32")
	Pragma("noescape")
	x := argument("x")
	reduce(func(acc Register, at func(Register) Mem) { VADDPS(at(x), acc, acc) })
}

func covary() {
	TEXT("covaryAVX2", NOSPLIT, "func(x, y *float32, n int, x0, y0 float32) float32")
	Pragma("noescape")
	x, y := argument("x"), argument("y")
	x0, y0 := broadcast("x0"), broadcast("y0")
	reduce(func(acc Register, at func(Register) Mem) {
		u, v := YMM(), YMM()
		VSUBPS(at(x), x0, u)
		VSUBPS(at(y), y0, v)
		VFMADD231PS(u, v, acc)
	})
}

// reduce runs add over the input with four accumulators, and returns their sum.
func reduce(add func(acc Register, at func(Register) Mem)) {
	zero(avx2, 4)
	each(4, func(i int, at func(Register) Mem) { add(avx2.vector(i), at) })
	VADDPS(Y1, Y0, Y0)
	VADDPS(Y3, Y2, Y2)
	VADDPS(Y2, Y0, Y0)
	foldToQuad(avx2, 0, 1)
	foldQuad(X0)
	Store(X0, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// each emits a loop over the argument n, with body unrolled; at addresses an array's current vector.
func each(unroll int, body func(i int, at func(Register) Mem)) {
	n, index := argument("n"), GP64()
	XORQ(index, index)
	Label("loop")
	for i := range unroll {
		body(i, func(p Register) Mem { return Mem{Base: p, Index: index, Scale: 4, Disp: 32 * i} })
	}
	ADDQ(U8(8*unroll), index)
	CMPQ(index, n)
	JL(LabelRef("loop"))
}

func broadcast(name string) Register {
	v := YMM()
	VBROADCASTSS(onStack(name), v)
	return v
}

var constants = map[uint32]Mem{}

func constant(value float64) Register {
	bits := math.Float32bits(float32(value))
	if _, ok := constants[bits]; !ok {
		constants[bits] = ConstData(fmt.Sprintf("float%08x", bits), U32(bits))
	}
	v := YMM()
	VBROADCASTSS(constants[bits], v)
	return v
}
