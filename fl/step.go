package fl

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/fl/internal/optimizer"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

// batchNormBuffers are BatchNorm's statistics in PyTorch and Keras. A server optimiser could
// drive a variance below zero.
var batchNormBuffers = []string{"*running_mean", "*running_var", "*moving_mean*", "*moving_variance*"}

// A stepper turns a round's mean into the next model. The server has one, and in a verified study so
// has each member of the committee.
type stepper struct {
	strategy         Strategy // nil for the mean itself
	buffers          []string
	private, compact bool
	carried          map[int]tensor.Tensor // the rounding errors of compact steps, by place in the model
}

// next returns the model after a round, and in a compact run the step of each tensor that took one.
// It may change mean. The skipped tensors keep their values, whatever a strategy's momentum says.
func (s *stepper) next(round int, global, mean Parameters, skipped []string) (next Parameters, steps [][]byte, err error) {
	if next, err = s.step(round, global, mean); err != nil {
		return nil, nil, err
	}
	for i, old := range global {
		if slices.Contains(skipped, old.Name) {
			next[i] = old.Clone() // or it could keep all of the old model in memory
		}
	}
	if s.compact {
		steps = s.roundSteps(global, next, skipped)
	}
	return next, steps, nil
}

// skippedIn names the tensors of which a sum has no mean.
func skippedIn(mean quantize.Mean) []string {
	return slices.Concat(mean.Wrapped, mean.Drowned, mean.Thawed)
}

// memory returns all that one step leaves to the next, which may change it.
func (s *stepper) memory() (memory Parameters) {
	if strategy, ok := s.strategy.(Stateful); ok {
		memory = strategy.State()
	}
	return slices.Concat(memory, s.saveCarried())
}

// restore takes up a stepper's memory, and may keep it. compact says whether that stepper was.
func (s *stepper) restore(model, memory Parameters, compact bool) (err error) {
	if s.carried = map[int]tensor.Tensor{}; compact {
		if memory, err = s.restoreCarried(model, memory); err != nil {
			return err
		}
	}
	if strategy, ok := s.strategy.(Stateful); ok && len(memory) > 0 {
		if err := strategy.Restore(memory); err != nil {
			return fmt.Errorf("the state of strategy %q: %w", s.strategy.Name(), err)
		}
	}
	if builtin, ok := s.strategy.(*optimizer.Optimizer); ok && len(memory) > 0 { // or a round would be spent to find out
		trainable := s.trainable(model)
		return builtin.Prepare(slices.DeleteFunc(slices.Clone(model), func(t tensor.Tensor) bool { return !trainable(t) }))
	}
	return nil
}

// step lets the Strategy move the trainable tensors, and takes the mean for the rest. A numbered
// vector of positive values may be a variance, so it takes the mean if the step would change a sign.
func (s *stepper) step(round int, global, mean Parameters) (Parameters, error) {
	if s.strategy == nil {
		return mean, nil
	}
	trainable := s.trainable(global)
	var places []int
	var from, towards Parameters
	variances := map[string]tensor.Tensor{}
	for i, t := range global {
		if trainable(t) {
			places, from, towards = append(places, i), append(from, t), append(towards, mean[i])
		}
		if numbered.MatchString(t.Name) && len(t.Shape) == 1 && t.Len() <= maxChannels && positive(t) && positive(mean[i]) {
			variances[t.Name] = mean[i].Clone()
		}
	}
	stepped, err := s.strategy.Step(round, from, towards)
	if err != nil {
		return nil, err
	}
	if stepped, err = tensor.Match(stepped, from); err != nil {
		return nil, err
	}
	for i, t := range stepped {
		if err := checkStep(t, from[i]); err != nil {
			return nil, err
		}
		if variance, ok := variances[t.Name]; ok && !positive(t) {
			t = variance
		}
		mean[places[i]] = t
	}
	return mean, nil
}

// trainable returns the test for the tensors of a model that a strategy steps.
func (s *stepper) trainable(model Parameters) func(tensor.Tensor) bool {
	buffers := slices.Concat(batchNormBuffers, s.buffers)
	if s.private {
		buffers = append(buffers, privacy.Variances(model)...)
	}
	isBuffer := matcher(buffers)
	return func(t tensor.Tensor) bool { return t.DType.IsFloat() && !isBuffer(t.Name) }
}

const maxChannels = 1 << 16 // of a normalization layer: a longer vector is a flattened model

var numbered = regexp.MustCompile(`^(arr_)?\d+$`)

func positive(t tensor.Tensor) bool {
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	return !slices.ContainsFunc(values, func(x float64) bool { return x <= 0 })
}

// checkStep refuses a tensor in which a finite value of before has become NaN or infinite.
func checkStep(after, before tensor.Tensor) error {
	var now [512]float64
	var then [1]float64
	for at := 0; at < after.Len(); at += len(now) {
		for i, value := range now[:after.ReadFloats(now[:], at)] {
			if !finite(value) && before.ReadFloats(then[:], at+i) == 1 && finite(then[0]) {
				return fmt.Errorf("its step made a value of tensor %q %v: lower its learning rate", after.Name, value)
			}
		}
	}
	return nil
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }

// matcher returns a test for patterns in which * stands for any text.
func matcher(patterns []string) func(string) bool {
	alternatives := make([]string, len(patterns))
	for i, pattern := range patterns {
		alternatives[i] = strings.ReplaceAll(regexp.QuoteMeta(strings.ToValidUTF8(pattern, "?")), `\*`, ".*")
	}
	return regexp.MustCompile("^(?s:" + strings.Join(alternatives, "|") + ")$").MatchString
}
