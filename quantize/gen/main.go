// Command gen writes the AVX2 twins of the passes in ../kernel.go. They are bound by memory, so
// wider vectors would gain nothing.
package main

import (
	"math"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const lanes = 8

func main() {
	build.ConstraintExpr("!purego")
	peak()
	encode("encodeAVX2", false)
	encode("encodeStochasticAVX2", true)
	decode()
	subtract()
	peel()
	subtract32()
	largest()
	pack()
	build.Generate()
}

func peak() {
	declare("peakAVX2", "func(local, global *byte, n int) uint32", "peakPortable")
	local, global := pointer("local"), pointer("global")
	returnLargest(func(at func(reg.Register) operand.Mem) reg.VecVirtual { return change(at(local), at(global)) })
}

func encode(name string, stochastic bool) {
	signature := "func(dst *int32, local, global *byte, n int, scale float64)"
	if stochastic {
		signature = "func(dst *int32, local, global *byte, n int, scale float64, counter uint32)"
	}
	declare(name, signature, "encodePortable")
	dst, local, global := pointer("dst"), pointer("local"), pointer("global")
	scale := splatParam("scale")
	var nextNoise func() [2]reg.VecVirtual
	if stochastic {
		nextNoise = noise()
	}
	loop(func(at func(reg.Register) operand.Mem) {
		var dither [2]reg.VecVirtual
		if stochastic {
			dither = nextNoise()
		}
		for half, x := range widen(change(at(local), at(global)), build.VCVTPS2PD) {
			build.VMULPD(scale, x, x)
			if stochastic {
				build.VADDPD(dither[half], x, x)
			}
			build.VCVTPD2DQY(x, x.AsX())
			build.VMOVDQU(x.AsX(), at(dst).Offset(16*half))
		}
	})
	leave()
}

// noise sets up the counters, and returns what emits the noise of the next eight values.
func noise() func() [2]reg.VecVirtual {
	first, counters := build.Load(build.Param("counter"), build.GP32()), build.YMM()
	build.VMOVD(first, counters.AsX())
	build.VPBROADCASTD(counters.AsX(), counters)
	ramp := build.GLOBL("ramp", build.RODATA|build.NOPTR)
	for i := range lanes {
		build.DATA(4*i, operand.U32(i))
	}
	build.VPADDD(ramp, counters, counters)
	stride, one, unit := splat32(lanes), splat32(1), splat64(0x1p-25)
	times1, times2 := splat32(0x7feb352d), splat32(0x846ca68b)

	return func() [2]reg.VecVirtual {
		x, shifted := build.YMM(), build.YMM()
		build.VPSRLD(operand.U8(16), counters, x)
		build.VPXOR(counters, x, x)
		build.VPMULLD(times1, x, x)
		build.VPSRLD(operand.U8(15), x, shifted)
		build.VPXOR(shifted, x, x)
		build.VPMULLD(times2, x, x)
		build.VPSRAD(operand.U8(7), x, x)
		build.VPOR(one, x, x)
		build.VPADDD(stride, counters, counters)
		halves := widen(x, build.VCVTDQ2PD)
		for _, h := range halves {
			build.VMULPD(unit, h, h)
		}
		return halves
	}
}

func decode() {
	declare("decodeAVX2", "func(dst, global *byte, sum *int32, n int, factor float64)", "decodePortable")
	dst, global, sum := pointer("dst"), pointer("global"), pointer("sum")
	factor, most, least := splatParam("factor"), splat64(math.MaxFloat32), splat64(-math.MaxFloat32)
	zero, exponent := splat32(0), splat32(0x7f800000)
	loop(func(at func(reg.Register) operand.Mem) {
		g, s := load(at(global)), load(at(sum))
		before, after := widen(g, build.VCVTPS2PD), widen(s, build.VCVTDQ2PD)
		for half, x := range after {
			build.VMULPD(factor, x, x)
			build.VADDPD(before[half], x, x)
			build.VMAXPD(least, x, x)
			build.VMINPD(most, x, x)
			build.VCVTPD2PSY(x, x.AsX())
		}
		result, keep := after[0], build.YMM()
		build.VINSERTF128(operand.U8(1), after[1].AsX(), result, result)
		build.VPAND(exponent, g, keep)
		build.VPCMPEQD(exponent, keep, keep)
		build.VPCMPEQD(zero, s, s)
		build.VPOR(s, keep, keep)
		build.VBLENDVPS(keep, g, result, result)
		build.VMOVDQU(result, at(dst))
	})
	leave()
}

// change is change32 for eight values.
func change(local, global operand.Mem) reg.VecVirtual {
	d, g, same := load(local), load(global), build.YMM()
	build.VPCMPEQD(g, d, same)
	build.VSUBPS(g, d, d)
	build.VPANDN(d, same, d)
	return d
}
