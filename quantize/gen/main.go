// Command gen writes the AVX2 twins of the passes in ../kernel*.go. Those for float32 are bound by
// memory, so wider vectors would gain nothing.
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
	for _, f := range []format{single, bfloat16, float16} {
		peak(f)
		encode(f, "encode", "encode", "", nil)
		encode(f, "encodeStochastic", "encode", ", counter uint32", publicNoise)
		encode(f, "encodeSecret", "encodeSecret", ", random *byte", secretNoise)
	}
	decode()
	for _, f := range []format{bfloat16, float16} {
		decode16(f, false)
		decode16(f, true)
	}
	subtract()
	peel()
	subtract32()
	largest()
	pack()
	build.Generate()
}

func peak(f format) {
	declare("peak"+f.name+"AVX2", "func(local, global *byte, n int) uint32", f.twin("peak"))
	local, global, read := pointer("local"), pointer("global"), f.reader()
	returnLargest(func(at func(reg.Register) operand.Mem) reg.VecVirtual {
		return change(read(at(local)), read(at(global)))
	})
}

// A noise sets up, and returns what emits the odd integers that are the noise of eight values, and their unit.
type noise func(format) (next func(at func(reg.Register) operand.Mem) reg.VecVirtual, unit float64)

// encode takes a noise's parameter after the others. Without a noise, it rounds to nearest.
func encode(f format, name, twin, parameter string, source noise) {
	declare(name+f.name+"AVX2", "func(dst *int32, local, global *byte, n int, scale float64"+parameter+")", f.twin(twin))
	dst, local, global, read := pointer("dst"), pointer("local"), pointer("global"), f.reader()
	scale := splatParam("scale")
	var nextNoise func(at func(reg.Register) operand.Mem) reg.VecVirtual
	var unit reg.VecVirtual
	if source != nil {
		next, size := source(f)
		nextNoise, unit = next, splat64(size)
	}
	loop(func(at func(reg.Register) operand.Mem) {
		var dither [2]reg.VecVirtual
		if source != nil {
			dither = widen(nextNoise(at), build.VCVTDQ2PD)
		}
		for half, x := range widen(change(read(at(local)), read(at(global))), build.VCVTPS2PD) {
			build.VMULPD(scale, x, x)
			if source != nil {
				build.VFMADD231PD(unit, dither[half], x) // the product is exact
			}
			build.VCVTPD2DQY(x, x.AsX())
			build.VMOVDQU(x.AsX(), at(dst).Offset(16*half))
		}
	})
	leave()
}

func publicNoise(format) (func(func(reg.Register) operand.Mem) reg.VecVirtual, float64) {
	nextHash, one := hashes("counter"), splat32(1)
	return func(func(reg.Register) operand.Mem) reg.VecVirtual {
		x := nextHash()
		build.VPSRAD(operand.U8(7), x, x)
		build.VPOR(one, x, x)
		return x
	}, 0x1p-25
}

// secretNoise takes as many random bits for a value as the value has.
func secretNoise(f format) (func(func(reg.Register) operand.Mem) reg.VecVirtual, float64) {
	random, one, unit := pointer("random"), splat32(1), 0x1p-17
	if f == single {
		unit = 0x1p-25
	}
	return func(at func(reg.Register) operand.Mem) reg.VecVirtual {
		x := build.YMM()
		if f == single {
			build.VMOVDQU(at(random), x)
			build.VPSRAD(operand.U8(7), x, x)
		} else {
			build.VPMOVSXWD(f.in(at(random)), x)
			build.VPADDD(x, x, x)
		}
		build.VPOR(one, x, x)
		return x
	}, unit
}

// hashes counts from a parameter, and returns what emits the mixer's output for the next eight counts.
func hashes(first string) func() reg.VecVirtual {
	counters := splatParam32(first)
	build.VPADDD(laneNumbers(), counters, counters)
	stride, times1, times2 := spill(splat32(lanes)), spill(splat32(0x7feb352d)), spill(splat32(0x846ca68b))
	return func() reg.VecVirtual {
		x, shifted := build.YMM(), build.YMM()
		build.VPSRLD(operand.U8(16), counters, x)
		build.VPXOR(counters, x, x)
		build.VPMULLD(times1, x, x)
		build.VPSRLD(operand.U8(15), x, shifted)
		build.VPXOR(shifted, x, x)
		build.VPMULLD(times2, x, x)
		build.VPADDD(stride, counters, counters)
		return x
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

// change is change32 for eight values. It overwrites d, the local ones.
func change(d, g reg.VecVirtual) reg.VecVirtual {
	same := build.YMM()
	build.VPCMPEQD(g, d, same)
	build.VSUBPS(g, d, d)
	build.VPANDN(d, same, d)
	return d
}
