package main

import (
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The twins of the passes in ../kernel_compact.go.

func subtract32() {
	declare("subtract32AVX2", "func(dst *float32, local, global *byte, n int)", "subtract32Portable")
	dst, local, global := pointer("dst"), pointer("local"), pointer("global")
	loop(func(at func(reg.Register) operand.Mem) {
		build.VMOVDQU(change(load(at(local)), load(at(global))), at(dst))
	})
	leave()
}

func largest() {
	declare("largestAVX2", "func(xs *float32, n int) uint32", "largestPortable")
	xs := pointer("xs")
	returnLargest(func(at func(reg.Register) operand.Mem) reg.VecVirtual { return load(at(xs)) })
}

func pack() {
	declare("packAVX2", "func(dst *int64, xs *float32, dither *byte, first, second *int64, n int, root float32, shift int) (int64, int64)", "packPortable")
	dst, xs, dither := pointer("dst"), pointer("xs"), pointer("dither")
	factors := []reg.Register{pointer("first"), pointer("second")}
	root, shift := build.YMM(), splatParam("shift")
	build.VBROADCASTSS(build.Load(build.Param("root"), build.XMM()), root)
	// Each half has sums of its own, so that no addition waits for the last.
	dots := [2][2]reg.VecVirtual{{splat32(0), splat32(0)}, {splat32(0), splat32(0)}}
	loop(func(at func(reg.Register) operand.Mem) {
		sized := func(array reg.Register, size uint8) operand.Mem {
			m := at(array)
			m.Scale = size
			return m
		}
		x, noise := build.YMM(), build.YMM()
		build.VMULPS(at(xs), root, x)
		build.VMULPS(root, x, x)
		build.VCVTPS2DQ(x, x)
		build.VPMOVZXBD(sized(dither, 1), noise)
		build.VPADDD(noise, x, x)
		build.VPSRAD(operand.U8(8), x, x)
		for half, digits := range widen(x, build.VPMOVSXDQ) {
			for i, factor := range factors {
				product := build.YMM()
				build.VPMULDQ(sized(factor, 8).Offset(32*half), digits, product)
				build.VPADDQ(product, dots[i][half], dots[i][half])
			}
			build.VPSLLVQ(shift, digits, digits)
			build.VPADDQ(sized(dst, 8).Offset(32*half), digits, digits)
			build.VMOVDQU(digits, sized(dst, 8).Offset(32*half))
		}
	})
	for i, halves := range dots {
		x, other, result := halves[0].AsX(), build.XMM(), build.GP64()
		build.VPADDQ(halves[1], halves[0], halves[0])
		build.VEXTRACTI128(operand.U8(1), halves[0], other)
		build.VPADDQ(other, x, x)
		build.VPSHUFD(operand.U8(0b01_00_11_10), x, other)
		build.VPADDQ(other, x, x)
		build.VMOVQ(x, result)
		build.Store(result, build.ReturnIndex(i))
	}
	leave()
}
