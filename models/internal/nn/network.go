// Package nn holds the layers of the built-in models, and trains them by SGD. Layers compute
// what their namesakes in PyTorch do, from parameters with the same names and layouts.
//
// A Network owns all the memory that it works in, so it serves one goroutine at a time, and
// stops allocating once it has seen its largest batch.
package nn

// A Batch holds N examples of C×H×W values, with the example as the fastest index. A row of
// pixels from every example is then one long vector, however few the channels, and a
// convolution is a matrix product that reads its input in place. A sequence lies along W.
type Batch struct {
	Data       []float32
	C, H, W, N int
	Constant   bool // nothing upstream needs a gradient
}

// Resize gives b a shape, reusing its memory if it can. The values are left undefined.
func (b *Batch) Resize(c, h, w, n int) {
	b.Data, b.C, b.H, b.W, b.N = resize(b.Data, c*h*w*n), c, h, w, n
}

func (b Batch) planeSize() int        { return b.H * b.W * b.N }
func (b Batch) plane(c int) []float32 { return b.Data[c*b.planeSize():][:b.planeSize()] }

func resize[T any](s []T, n int) []T {
	if cap(s) < n {
		return make([]T, n)
	}
	return s[:n]
}

// A Layer is a differentiable function. What it returns is valid until its next call.
type Layer interface {
	// Forward may keep x for Backward. Only ReLU overwrites it.
	Forward(x Batch, training bool) Batch
	// Backward follows a Forward in training. Given the gradient of the output, which it may
	// overwrite, it sets the Grad of its parameters and returns the gradient of the input.
	Backward(dy Batch) Batch
	// Params lists the layer's state in PyTorch's order.
	Params() []*Param
}

// A Role says how a Param changes.
type Role int

const (
	Learned   Role = iota // by gradient descent
	Statistic             // by Forward, in training
	Counter               // an integer that counts training steps; it has no Value
)

// A Param is one named tensor of a layer.
type Param struct {
	Name         string
	Shape        []int
	Role         Role
	Mean, Spread float64   // a new model draws it uniformly from Mean ± Spread
	Value, Grad  []float32 // views on the Network's vectors
}

// Len returns the number of elements in p.
func (p *Param) Len() int {
	n := 1
	for _, d := range p.Shape {
		n *= d
	}
	return n
}

// A Sequence is layers applied one after another. An empty one is the identity.
type Sequence []Layer

func (s Sequence) Forward(x Batch, training bool) Batch {
	for _, layer := range s {
		x = layer.Forward(x, training)
	}
	return x
}

func (s Sequence) Backward(dy Batch) Batch {
	for i := len(s) - 1; i >= 0; i-- {
		dy = s[i].Backward(dy)
	}
	return dy
}

func (s Sequence) Params() []*Param {
	var params []*Param
	for _, layer := range s {
		params = append(params, layer.Params()...)
	}
	return params
}

// A Network is a classifier whose learned parameters lie in one vector.
type Network struct {
	Params        []*Param
	Weights, Grad []float32

	layers Layer
	loss   crossEntropy
}

// NewNetwork gives the parameters of layers their memory, set to zero.
func NewNetwork(layers Layer) *Network {
	net := &Network{Params: layers.Params(), layers: layers}
	size := 0
	for _, p := range net.Params {
		if p.Role == Learned {
			size += p.Len()
		}
	}
	net.Weights, net.Grad = make([]float32, size), make([]float32, size)
	at := 0
	for _, p := range net.Params {
		switch n := p.Len(); p.Role {
		case Learned:
			p.Value, p.Grad = net.Weights[at:at+n], net.Grad[at:at+n]
			at += n
		case Statistic:
			p.Value = make([]float32, n)
		}
	}
	return net
}

// Score predicts a class for each label, of which there is one for each example, or for each
// position of each sequence, in the order of a Batch.
func (net *Network) Score(x Batch, labels []int) Tally {
	return net.loss.forward(net.layers.Forward(x, false), labels)
}

// Gradient is Score in training. It sets Grad to the gradient of the mean loss.
func (net *Network) Gradient(x Batch, labels []int) Tally {
	x.Constant = true
	tally := net.loss.forward(net.layers.Forward(x, true), labels)
	net.layers.Backward(net.loss.backward(labels, tally.Count))
	return tally
}
