package fl

import (
	"bytes"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/nfsa-fl/nfsa/fl/internal/step"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
)

// carriedPrefix and a tensor's place in the model name its carried error in a stepper's memory.
const carriedPrefix = "nfsa.carried/"

// roundSteps rounds each large tensor's step in next, and carries the error into that tensor's next one.
// A tensor that nobody trains any more goes on taking steps until that error is paid, but a skipped one waits.
func (s *stepper) roundSteps(global, next Parameters, skipped []string) [][]byte {
	steps, variances := make([][]byte, len(next)), privacy.Variances(global) // which rounding could turn negative
	var garbage int64
	for i, old := range global {
		if !quantize.Rotates(old) || slices.Contains(variances, old.Name) || slices.Contains(skipped, old.Name) {
			continue
		}
		if bytes.Equal(old.Data, next[i].Data) && step.Paid(old, s.carried[i]) {
			delete(s.carried, i)
			continue
		}
		if rounded, ok := step.Round(old, next[i], s.carried[i]); ok {
			next[i], steps[i], s.carried[i] = rounded.Tensor, rounded.Step, rounded.Error
		}
		if garbage += 2 * int64(len(old.Data)); garbage > uploadBudget/2 { // the mean, and the last error
			runtime.GC()
			garbage = 0
		}
	}
	return steps
}

// saveCarried returns the carried errors, under their names in the memory.
func (s *stepper) saveCarried() (saved Parameters) {
	for _, i := range slices.Sorted(maps.Keys(s.carried)) {
		t := s.carried[i]
		t.Name = carriedPrefix + strconv.Itoa(i)
		saved = append(saved, t)
	}
	return saved
}

// restoreCarried takes the carried errors out of a compact run's memory, and returns the strategy's state.
func (s *stepper) restoreCarried(model, memory Parameters) (strategy Parameters, err error) {
	for _, t := range memory {
		place, carried := strings.CutPrefix(t.Name, carriedPrefix)
		switch i, err := strconv.Atoi(place); {
		case !carried:
			strategy = append(strategy, t)
		case err != nil || i < 0 || i >= len(model) || t.DType != step.ErrorType(model[i].DType) || !slices.Equal(t.Shape, model[i].Shape):
			return nil, fmt.Errorf("its checkpoint's %v fits no tensor of the model", t)
		case s.compact:
			s.carried[i] = t
		}
	}
	return strategy, nil
}
