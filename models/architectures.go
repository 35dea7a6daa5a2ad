package models

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/models/internal/nn"
)

// Each architecture has a twin in pytorch/architectures.py.
type architecture struct {
	name       string
	kind       datasets.Kind
	minSide    int    // of an image
	outputBias string // has a value for each class; no earlier architecture has a tensor of its name
	layers     func(datasets.Schema) nn.Sequence
	defaults   Options
}

var architectures = []architecture{cnn, lenet5, resnet20, lstm}

func (a architecture) check(s datasets.Schema) error {
	switch {
	case s.Kind != a.kind:
		return fmt.Errorf("model %q takes %s, but the data is %s", a.name, a.kind, s.Kind)
	case s.Classes < 2 || s.Classes > maxClasses:
		return fmt.Errorf("model %q takes 2 to %d classes, but the data has %d", a.name, maxClasses, s.Classes)
	case s.Kind == datasets.Text:
		return nil
	case s.Channels < 1 || s.Channels > maxChannels:
		return fmt.Errorf("model %q takes images of 1 to %d channels, but these have %d", a.name, maxChannels, s.Channels)
	case min(s.Height, s.Width) < a.minSide || max(s.Height, s.Width) > maxSide:
		return fmt.Errorf("model %q takes images of %d to %d pixels a side, but these are %dx%d",
			a.name, a.minSide, maxSide, s.Height, s.Width)
	}
	return nil
}

var cnn = architecture{
	name: "cnn", kind: datasets.Images, minSide: 6, outputBias: "fc2.bias",
	defaults: Options{Epochs: 1, BatchSize: 10, LearningRate: 0.05, Momentum: 0.5, ClipNorm: 5},
	layers: func(s datasets.Schema) nn.Sequence {
		side := func(n int) int { return (n - 4) / 2 }
		return nn.Sequence{
			nn.NewConv("conv1", nn.ConvShape{In: s.Channels, Out: 8, Kernel: 3}), new(nn.ReLU),
			nn.NewConv("conv2", nn.ConvShape{In: 8, Out: 4, Kernel: 3}), new(nn.ReLUPool),
			nn.NewLinear("fc1", 4*side(s.Height)*side(s.Width), 32), new(nn.ReLU),
			nn.NewLinear("fc2", 32, s.Classes),
		}
	},
}

var lenet5 = architecture{
	name: "lenet5", kind: datasets.Images, minSide: 16, outputBias: "fc3.bias",
	defaults: Options{Epochs: 1, BatchSize: 16, LearningRate: 0.01, Momentum: 0.9, ClipNorm: 5},
	layers: func(s datasets.Schema) nn.Sequence {
		side := func(n int) int { return ((n-4)/2 - 4) / 2 }
		return nn.Sequence{
			nn.NewConv("conv1", nn.ConvShape{In: s.Channels, Out: 6, Kernel: 5}), new(nn.ReLUPool),
			nn.NewConv("conv2", nn.ConvShape{In: 6, Out: 16, Kernel: 5}), new(nn.ReLUPool),
			nn.NewLinear("fc1", 16*side(s.Height)*side(s.Width), 120), new(nn.ReLU),
			nn.NewLinear("fc2", 120, 84), new(nn.ReLU),
			nn.NewLinear("fc3", 84, s.Classes),
		}
	},
}

var resnet20 = architecture{
	name: "resnet20", kind: datasets.Images, minSide: 8, outputBias: "fc.bias",
	defaults: Options{Epochs: 1, BatchSize: 16, LearningRate: 0.01, Momentum: 0.9},
	layers: func(s datasets.Schema) nn.Sequence {
		layers := append(normedConv("conv1", "bn1", s.Channels, 16, 3, 1), new(nn.ReLU))
		in := 16
		for stage, out := range []int{16, 32, 64} {
			for block := range 3 {
				layers = append(layers, basicBlock(fmt.Sprintf("layer%d.%d.", stage+1, block), in, out), new(nn.ReLU))
				in = out
			}
		}
		return append(layers, new(nn.MeanPool), nn.NewLinear("fc", in, s.Classes))
	},
}

// basicBlock halves the image when it doubles the channels.
func basicBlock(prefix string, in, out int) nn.Layer {
	stride := out / in
	block := &nn.Residual{Body: nn.Sequence{
		normedConv(prefix+"conv1", prefix+"bn1", in, out, 3, stride), new(nn.ReLU),
		normedConv(prefix+"conv2", prefix+"bn2", out, out, 3, 1),
	}}
	if in != out {
		block.Shortcut = normedConv(prefix+"downsample.0", prefix+"downsample.1", in, out, 1, stride)
	}
	return block
}

func normedConv(conv, norm string, in, out, kernel, stride int) nn.Sequence {
	return nn.Sequence{
		nn.NewConv(conv, nn.ConvShape{In: in, Out: out, Kernel: kernel, Stride: stride, Padding: kernel / 2, NoBias: true}),
		nn.NewBatchNorm(norm, out),
	}
}

var lstm = architecture{
	name: "lstm", kind: datasets.Text, outputBias: "output.bias",
	defaults: Options{Epochs: 1, BatchSize: 4, LearningRate: 1, Momentum: 0.8, ClipNorm: 1},
	layers: func(s datasets.Schema) nn.Sequence {
		return nn.Sequence{
			nn.NewEmbedding("embedding", s.Classes, 8),
			nn.NewLSTM("lstm", 8, 256, 2),
			nn.NewLinear("output", 256, s.Classes),
		}
	},
}
