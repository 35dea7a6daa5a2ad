package nn

import "github.com/nfsa-fl/nfsa/models/internal/nn/linalg"

// ConvShape describes a square convolution.
type ConvShape struct {
	In, Out, Kernel int
	Stride          int // zero means 1
	Padding         int // less than Kernel
	NoBias          bool
}

// Conv is a two-dimensional convolution. Each row of its output is one matrix product, whose
// right operand has a row for each tap (channel, down, across) that points into the input.
type Conv struct {
	Weight, Bias Param

	shape   ConvShape
	x       Batch // only its shape is used after Forward
	padded  Batch // the input as pad lays it out; then the input's gradient
	y       Batch // the output; then the output's gradient as spread lays it out
	taps    []int32
	swapped []float32 // Weight, indexed by input channel first
}

// NewConv returns a convolution of the given shape.
func NewConv(name string, s ConvShape) *Conv {
	s.Stride = max(s.Stride, 1)
	return &Conv{
		Weight: Param{Name: name + ".weight", Shape: []int{s.Out, s.In, s.Kernel, s.Kernel}, Spread: heSpread(s.In * s.Kernel * s.Kernel)},
		Bias:   Param{Name: name + ".bias", Shape: []int{s.Out}},
		shape:  s,
	}
}

func (l *Conv) Params() []*Param {
	if l.shape.NoBias {
		return []*Param{&l.Weight}
	}
	return []*Param{&l.Weight, &l.Bias}
}

func (l *Conv) Forward(x Batch, _ bool) Batch {
	s := l.shape
	l.x = x
	l.pad(x)
	l.setTaps(l.padded, func(down, across int) int { return down*l.padded.W + l.column(across) })
	size := func(in int) int { return (in+2*s.Padding-s.Kernel)/s.Stride + 1 }
	l.y.Resize(s.Out, size(x.H), size(x.W), x.N)
	weights := linalg.Dense(l.Weight.Value, s.Out, len(l.taps))
	for row := range l.y.H {
		linalg.Mul(l.y.row(row), weights, l.windows(l.padded, row*s.Stride, l.y.W))
	}
	addBias(l.y, l.Bias.Value)
	return l.y
}

func (l *Conv) Backward(dy Batch) Batch {
	s := l.shape
	sumPlanes(l.Bias.Grad, dy)
	clear(l.Weight.Grad)
	grad := linalg.Dense(l.Weight.Grad, s.Out, len(l.taps))
	for row := range dy.H {
		linalg.AddMulT(grad, dy.row(row), l.windows(l.padded, row*s.Stride, dy.W))
	}
	if l.x.Constant {
		return Batch{}
	}

	// The input's gradient is a convolution too: of dy, with the kernel turned half a circle.
	l.spread(dy)
	last := s.Kernel - 1
	l.setTaps(l.y, func(down, across int) int { return (last-down)*l.y.W + last - across })
	weights, dx := l.swapChannels(), &l.padded
	dx.Resize(s.In, l.x.H, l.x.W, l.x.N)
	for row := range dx.H {
		linalg.Mul(dx.row(row), weights, l.windows(l.y, row, dx.W))
	}
	return *dx
}

// row returns row i of every channel.
func (b Batch) row(i int) linalg.Matrix {
	return linalg.Matrix{Data: b.Data[i*b.W*b.N:], Rows: b.C, Cols: b.W * b.N, Stride: b.planeSize()}
}

// windows returns what each tap sees as the kernel slides over width pixels, from row top of b.
func (l *Conv) windows(b Batch, top, width int) linalg.Matrix {
	return linalg.Matrix{Data: b.Data[top*b.W*b.N:], Rows: len(l.taps), Cols: width * b.N, Starts: l.taps}
}

// setTaps points the taps into b, given the pixel of a plane at which each starts.
func (l *Conv) setTaps(b Batch, pixel func(down, across int) int) {
	l.taps = l.taps[:0]
	for c := range b.C {
		for down := range l.shape.Kernel {
			for across := range l.shape.Kernel {
				l.taps = append(l.taps, int32(c*b.planeSize()+pixel(down, across)*b.N))
			}
		}
	}
}

// column returns where a column of the padded input is stored. Columns a stride apart are
// neighbours, so that what a tap sees is contiguous at any stride.
func (l *Conv) column(i int) int {
	stride := l.shape.Stride
	return i%stride*(l.padded.W/stride) + i/stride
}

func (l *Conv) pad(x Batch) {
	stride, padding := l.shape.Stride, l.shape.Padding
	l.padded.Resize(x.C, x.H+2*padding, (x.W+2*padding+stride-1)/stride*stride, x.N)
	scatter(l.padded, x, stride == 1, func(row int) int { return row + padding }, func(col int) int { return l.column(col + padding) })
}

// spread puts each element of dy at the last pixel of its window, among zeros.
func (l *Conv) spread(dy Batch) {
	s := l.shape
	l.y.Resize(dy.C, l.x.H+s.Kernel-1, l.x.W+s.Kernel-1, dy.N)
	place := func(i int) int { return i*s.Stride + s.Kernel - 1 - s.Padding }
	scatter(l.y, dy, s.Stride == 1, place, place)
}

// scatter moves each pixel of src to a new row and column of dst, and zeroes the others. If
// adjacent, neighbours stay neighbours.
func scatter(dst, src Batch, adjacent bool, row, column func(int) int) {
	run := 1
	if adjacent {
		run = src.W
	}
	for c := range src.C {
		to, from := dst.plane(c), src.plane(c)
		if len(to) > len(from) {
			clear(to)
		}
		for j := 0; j < src.W; j += run {
			left := column(j)
			for i := range src.H {
				copy(to[(row(i)*dst.W+left)*src.N:], from[(i*src.W+j)*src.N:][:run*src.N])
			}
		}
	}
}

func (l *Conv) swapChannels() linalg.Matrix {
	s, area := l.shape, l.shape.Kernel*l.shape.Kernel
	l.swapped = resize(l.swapped, len(l.Weight.Value))
	for out := range s.Out {
		for in := range s.In {
			copy(l.swapped[(in*s.Out+out)*area:], l.Weight.Value[(out*s.In+in)*area:][:area])
		}
	}
	return linalg.Dense(l.swapped, s.In, s.Out*area)
}
