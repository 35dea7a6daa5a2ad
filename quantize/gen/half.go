package main

import (
	"math"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A format is a type of tensor that has kernels.
type format struct {
	name string // in a kernel's name
	size uint8
	// As in package half.
	largest, leastNormal, epsilon float64
	infinity                      uint32
}

var (
	single   = format{size: 4}
	bfloat16 = format{"BFloat16", 2, 0x1.fep127, 0x1p-126, 0x1p-7, 0x7f80}
	float16  = format{"Float16", 2, 0x1.ffcp15, 0x1p-14, 0x1p-10, 0x7c00}
)

// twin returns the name of a pass's portable function.
func (f format) twin(pass string) string {
	if f == single {
		return pass + "Portable"
	}
	return pass + "16Portable"
}

// in addresses the loop's eight values in an array of this format.
func (f format) in(values operand.Mem) operand.Mem {
	values.Scale = f.size
	return values
}

// reader sets up, and returns what emits the loading of eight values as float32.
func (f format) reader() func(values operand.Mem) reg.VecVirtual {
	var spread reg.VecVirtual
	if f == bfloat16 {
		// The bytes of value i go to the top of lane i, above two of zero.
		spread = laneNumbers()
		build.VPMULLD(splat32(0x0202_0000), spread, spread)
		build.VPADDD(splat32(0x0100_8080), spread, spread)
	}
	return func(values operand.Mem) reg.VecVirtual {
		if f == single {
			return load(values)
		}
		x := build.YMM()
		if f == float16 {
			build.VCVTPH2PS(f.in(values), x)
			return x
		}
		build.VBROADCASTI128(f.in(values), x)
		build.VPSHUFB(spread, x, x)
		return x
	}
}

// narrow returns the bits of eight float32, each of which the format holds exactly.
func (f format) narrow(x reg.VecVirtual) reg.Register {
	bits := build.XMM()
	if f == float16 {
		build.VCVTPS2PH(operand.U8(0), x, bits)
		return bits
	}
	build.VPSRLD(operand.U8(16), x, x)
	build.VEXTRACTI128(operand.U8(1), x, bits)
	build.VPACKUSDW(bits, x.AsX(), bits)
	return bits
}

// decode16 has half.Format.Round in it. It has more constants than registers, so they lie on the stack.
func decode16(f format, dithered bool) {
	name, signature := "decode"+f.name+"AVX2", "func(dst, global *byte, sum *int32, n int, step, weight float64)"
	if dithered {
		name, signature = "decodeDithered"+f.name+"AVX2", "func(dst, global *byte, sum *int32, n int, step float64, offset, phase uint32)"
	}
	declare(name, signature, "decode16Portable")
	dst, global, sum, read, step := pointer("dst"), pointer("global"), pointer("sum"), f.reader(), splatParam("step")
	most, least := spill(splat64(f.largest)), spill(splat64(-f.largest))
	exponent, leastNormal, carrier := spill(splat64(math.Inf(1))), spill(splat64(f.leastNormal)), splat64(f.epsilon*0x1.8p52)
	sign, infinity, zero := spill(splatBits(1<<63)), spill(splat32(f.infinity<<16|f.infinity)), spill(splat32(0))
	var weight, phase, one, unit operand.Op
	var nextHash func() reg.VecVirtual
	if dithered {
		nextHash = hashes("offset")
		phase, one, unit = spill(splatParam32("phase")), spill(splat32(1)), spill(splat64(f.epsilon*0x1p-32))
	} else {
		weight = splatParam("weight")
	}
	loop(func(at func(reg.Register) operand.Mem) {
		var nudges [2]reg.VecVirtual
		if dithered {
			threshold := nextHash()
			build.VPADDD(phase, threshold, threshold)
			build.VPOR(one, threshold, threshold)
			nudges = widen(threshold, build.VCVTDQ2PD)
		}
		before := widen(read(at(global)), build.VCVTPS2PD)
		var after [2]reg.VecVirtual
		for half := range after {
			x, power, y := build.YMM(), build.YMM(), build.YMM()
			build.VCVTDQ2PD(at(sum).Offset(16*half), x)
			if dithered {
				build.VFMADD213PD(before[half], step, x)
			} else {
				build.VMULPD(step, x, x)
				build.VDIVPD(weight, x, x)
				build.VADDPD(before[half], x, x)
			}
			build.VMAXPD(least, x, x)
			build.VMINPD(most, x, x)
			build.VANDPD(exponent, x, power)
			build.VMAXPD(leastNormal, power, power)
			if dithered {
				build.VMULPD(unit, nudges[half], y)
				build.VFMADD213PD(x, power, y)
			} else {
				build.VMOVAPD(x, y)
			}
			build.VFMADD231PD(carrier, power, y)
			build.VFNMADD231PD(carrier, power, y)
			if !dithered { // a zero takes the sign of x
				build.VANDPD(sign, x, x)
				build.VORPD(x, y, y)
			}
			build.VCVTPD2PSY(y, y.AsX())
			after[half] = y
		}
		build.VINSERTF128(operand.U8(1), after[1].AsX(), after[0], after[0])
		bits, old, special, keep := f.narrow(after[0]), build.XMM(), build.XMM(), build.XMM()
		build.VMOVDQU(f.in(at(global)), old)
		build.VPAND(infinity, old, special)
		build.VPCMPEQW(infinity, special, special)
		// Packing saturates, so only a sum of zero becomes zero.
		build.VMOVDQU(at(sum), keep)
		build.VPACKSSDW(at(sum).Offset(16), keep, keep)
		build.VPCMPEQW(zero, keep, keep)
		build.VPOR(special, keep, keep)
		build.VPBLENDVB(keep, old, bits, bits)
		build.VMOVDQU(bits, f.in(at(dst)))
	})
	leave()
}
