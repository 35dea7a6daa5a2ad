package main

import (
	"math"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

func subtract() {
	declare("subtractAVX2", "func(xs, before *float64, n int) int64", "subtractPortable")
	xs, before := pointer("xs"), pointer("before")
	magnitude, peaks := splatBits(math.MaxInt64), [2]reg.VecVirtual{splat32(0), splat32(0)}
	loop(func(at func(reg.Register) operand.Mem) {
		for half, peak := range peaks {
			d, b, same := load(wide(at(xs), half)), load(wide(at(before), half)), build.YMM()
			build.VPCMPEQQ(b, d, same)
			build.VSUBPD(b, d, d)
			build.VPANDN(d, same, d)
			build.VMOVDQU(d, wide(at(xs), half))
			build.VPAND(magnitude, d, d)
			raise(peak, d)
		}
	})
	peak, other := peaks[0], peaks[1]
	raise(peak, other)
	for _, swap := range []operand.U8{0b01_00_11_10, 0b10_11_00_01} {
		build.VPERMQ(swap, peak, other)
		raise(peak, other)
	}
	result := build.GP64()
	build.VMOVQ(peak.AsX(), result)
	build.Store(result, build.ReturnIndex(0))
	leave()
}

func peel() {
	declare("peelAVX2", "func(dst *int32, xs *float64, n int, scale float64)", "peelPortable")
	dst, xs, scale := pointer("dst"), pointer("xs"), splatParam("scale")
	loop(func(at func(reg.Register) operand.Mem) {
		for half := range 2 {
			x, digits := load(wide(at(xs), half)), build.YMM()
			build.VMULPD(scale, x, x)
			build.VCVTPD2DQY(x, digits.AsX())
			build.VMOVDQU(digits.AsX(), at(dst).Offset(16*half))
			build.VCVTDQ2PD(digits.AsX(), digits)
			build.VSUBPD(digits, x, x)
			build.VMOVDQU(x, wide(at(xs), half))
		}
	})
	leave()
}

// wide addresses half of the loop's eight values in an array of float64.
func wide(values operand.Mem, half int) operand.Mem {
	values.Scale = 8
	return values.Offset(32 * half)
}

// raise sets each 64-bit lane of peak to that of x where it is greater.
func raise(peak, x reg.VecVirtual) {
	greater := build.YMM()
	build.VPCMPGTQ(peak, x, greater)
	build.VBLENDVPD(greater, x, peak, peak)
}
