package main

import (
	"math"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// widen converts the eight 32-bit lanes of x to two vectors of float64.
func widen(x reg.VecVirtual, convert func(...operand.Op)) [2]reg.VecVirtual {
	low, high := build.YMM(), build.YMM()
	build.VEXTRACTI128(operand.U8(1), x, high.AsX())
	convert(x.AsX(), low)
	convert(high.AsX(), high)
	return [2]reg.VecVirtual{low, high}
}

// loop emits body once for every eight of the n values; at addresses them in an array.
func loop(body func(at func(array reg.Register) operand.Mem)) {
	n, i := build.Load(build.Param("n"), build.GP64()), build.GP64()
	build.XORQ(i, i)
	build.Label("loop")
	body(func(array reg.Register) operand.Mem { return operand.Mem{Base: array, Index: i, Scale: 4} })
	build.ADDQ(operand.U8(lanes), i)
	build.CMPQ(i, n)
	build.JB(operand.LabelRef("loop"))
}

func declare(name, signature, twin string) {
	build.TEXT(name, build.NOSPLIT, signature)
	build.Doc(name + " is " + twin + " for n values, a positive multiple of 8.")
	build.Pragma("noescape")
}

func leave() {
	build.VZEROUPPER()
	build.RET()
}

func pointer(param string) reg.Register { return build.Load(build.Param(param), build.GP64()) }

func load(from operand.Mem) reg.VecVirtual {
	x := build.YMM()
	build.VMOVDQU(from, x)
	return x
}

func splat32(value uint32) reg.VecVirtual { return splatBits(uint64(value)<<32 | uint64(value)) }

func splat64(value float64) reg.VecVirtual { return splatBits(math.Float64bits(value)) }

func splatBits(bits uint64) reg.VecVirtual {
	word, x := build.GP64(), build.YMM()
	build.MOVQ(operand.U64(bits), word)
	build.VMOVQ(word, x.AsX())
	build.VPBROADCASTQ(x.AsX(), x)
	return x
}

func splatParam(param string) reg.VecVirtual {
	basic, err := build.Param(param).Resolve()
	if err != nil {
		panic(err)
	}
	x := build.YMM()
	build.VBROADCASTSD(basic.Addr, x)
	return x
}

func splatParam32(param string) reg.VecVirtual {
	x := build.YMM()
	build.VMOVD(build.Load(build.Param(param), build.GP32()), x.AsX())
	build.VPBROADCASTD(x.AsX(), x)
	return x
}

// laneNumbers returns 0 to 7.
func laneNumbers() reg.VecVirtual {
	x := splatBits(0x07060504_03020100)
	build.VPMOVZXBD(x.AsX(), x)
	return x
}

// spill moves a vector to the stack.
func spill(x reg.VecVirtual) operand.Mem {
	place := build.AllocLocal(4 * lanes)
	build.VMOVDQU(x, place)
	return place
}

// returnLargest emits a loop over the values, and returns the bits of the largest magnitude.
func returnLargest(values func(at func(reg.Register) operand.Mem) reg.VecVirtual) {
	magnitude, peak := splat32(math.MaxInt32), splat32(0)
	loop(func(at func(reg.Register) operand.Mem) {
		d := values(at)
		build.VPAND(magnitude, d, d)
		build.VPMAXUD(d, peak, peak)
	})
	x, other := peak.AsX(), build.XMM()
	build.VEXTRACTI128(operand.U8(1), peak, other)
	build.VPMAXUD(other, x, x)
	for _, swap := range []operand.U8{0b01_00_11_10, 0b10_11_00_01} {
		build.VPSHUFD(swap, x, other)
		build.VPMAXUD(other, x, x)
	}
	result := build.GP32()
	build.VMOVD(x, result)
	build.Store(result, build.ReturnIndex(0))
	leave()
}
