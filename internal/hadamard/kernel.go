package hadamard

// The portable passes. They define the results, which the vector kernels match bit for bit.

// flipPortable multiplies x[i] by scale, or by -scale if bit i of signs is set.
func flipPortable[T Float](x []T, signs []byte, scale T) {
	factors := [2]T{scale, -scale}
	for ; len(x) >= 8; x, signs = x[8:], signs[1:] {
		s := signs[0]
		x[0], x[1], x[2], x[3] = x[0]*factors[s&1], x[1]*factors[s>>1&1], x[2]*factors[s>>2&1], x[3]*factors[s>>3&1]
		x[4], x[5], x[6], x[7] = x[4]*factors[s>>4&1], x[5]*factors[s>>5&1], x[6]*factors[s>>6&1], x[7]*factors[s>>7]
	}
}

// mix4Portable transforms x[i], x[i+apart], x[i+2*apart] and x[i+3*apart], for each i under n.
func mix4Portable[T Float](x []T, apart, n int) {
	x0, x1, x2, x3 := x[:n], x[apart:][:n], x[2*apart:][:n], x[3*apart:][:n]
	for i := range x0 {
		x0[i], x1[i], x2[i], x3[i] = four(x0[i], x1[i], x2[i], x3[i])
	}
}

// mix8Portable is mix4Portable for eight values at a time.
func mix8Portable[T Float](x []T, apart, n int) {
	x0, x1, x2, x3 := x[:n], x[apart:][:n], x[2*apart:][:n], x[3*apart:][:n]
	x4, x5, x6, x7 := x[4*apart:][:n], x[5*apart:][:n], x[6*apart:][:n], x[7*apart:][:n]
	for i := range x0 {
		a, b, c, d := four(x0[i], x1[i], x2[i], x3[i])
		e, f, g, h := four(x4[i], x5[i], x6[i], x7[i])
		x0[i], x1[i], x2[i], x3[i] = a+e, b+f, c+g, d+h
		x4[i], x5[i], x6[i], x7[i] = a-e, b-f, c-g, d-h
	}
}

func four[T Float](a, b, c, d T) (T, T, T, T) {
	a, b, c, d = a+b, a-b, c+d, c-d
	return a + c, b + d, a - c, b - d
}
