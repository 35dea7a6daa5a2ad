// Command gen writes the AVX2 twins of the passes in ../kernel.go.
package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const lanes = 8

func main() {
	build.ConstraintExpr("!purego")
	flip()
	mix(4)
	mix(8)
	build.Generate()
}

func flip() {
	x := begin("flip", "func(x *float32, signs *byte, n int, scale float32)")
	signs := build.Load(build.Param("signs"), build.GP64())
	scale, shifts := build.YMM(), build.YMM()
	build.VBROADCASTSS(build.Load(build.Param("scale"), build.XMM()), scale)
	ramp := build.GLOBL("ramp", build.RODATA|build.NOPTR)
	for i := range lanes {
		build.DATA(4*i, operand.U32(i))
	}
	build.VMOVDQU(ramp, shifts)
	loop(func() {
		factors := build.YMM()
		build.VPBROADCASTB(operand.Mem{Base: signs}, factors)
		build.VPSRLVD(shifts, factors, factors)
		build.VPSLLD(operand.U8(31), factors, factors)
		build.VPXOR(scale, factors, factors)
		build.VMULPS(operand.Mem{Base: x}, factors, factors)
		build.VMOVUPS(factors, operand.Mem{Base: x})
		build.INCQ(signs)
	}, x)
}

func mix(radix int) {
	x := begin(fmt.Sprint("mix", radix), "func(x *float32, apart, n int)")
	apart := build.Load(build.Param("apart"), build.GP64())
	// Each pointer serves two rows.
	pointers := []reg.Register{x}
	for len(pointers) < radix/2 {
		next := build.GP64()
		build.LEAQ(operand.Mem{Base: pointers[len(pointers)-1], Index: apart, Scale: 8}, next)
		pointers = append(pointers, next)
	}
	var rows []operand.Mem
	for _, p := range pointers {
		rows = append(rows, operand.Mem{Base: p}, operand.Mem{Base: p, Index: apart, Scale: 4})
	}
	loop(func() {
		values := make([]reg.VecVirtual, radix)
		for i, row := range rows {
			values[i] = build.YMM()
			build.VMOVUPS(row, values[i])
		}
		for half := 1; half < radix; half *= 2 {
			for i := range radix {
				if i&half == 0 {
					sum := build.YMM()
					build.VADDPS(values[i+half], values[i], sum)
					build.VSUBPS(values[i+half], values[i], values[i+half])
					values[i] = sum
				}
			}
		}
		for i, row := range rows {
			build.VMOVUPS(values[i], row)
		}
	}, pointers...)
}

// begin declares the twin of a pass, and returns its parameter x.
func begin(pass, signature string) reg.Register {
	build.TEXT(pass+"AVX2", build.NOSPLIT, signature)
	build.Doc(fmt.Sprintf("%sAVX2 is %[1]sPortable where n is a positive multiple of 8.", pass))
	build.Pragma("noescape")
	return build.Load(build.Param("x"), build.GP64())
}

// loop emits body once for every eight of the n values, with the pointers moving along, and returns.
func loop(body func(), pointers ...reg.Register) {
	n := build.Load(build.Param("n"), build.GP64())
	build.Label("loop")
	body()
	for _, p := range pointers {
		build.ADDQ(operand.U8(4*lanes), p)
	}
	build.SUBQ(operand.U8(lanes), n)
	build.JNZ(operand.LabelRef("loop"))
	build.VZEROUPPER()
	build.RET()
}
