package quantize

import (
	"errors"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

// A survey and the sum that follows it may have different survivors. So no number of a client's is in
// both: the difference would be that client's own.

// surveyMargin covers the rounding of a peak, and of the root of a sum of their squares.
const surveyMargin = 1 + 0x1p-10

func surveyKind(t tensor.Tensor) kind {
	if needsRange(t) || mayFreeze(t) {
		return gauged
	}
	return idle
}

// followSurvey sets the kind and bound of a tensor, given the root of the sum of its squared peaks.
// No client of the survey exceeds that, so the bound needs no headroom.
func (e *entry) followSurvey(peak float64, narrow bool) {
	switch t := e.global; {
	case surveyKind(t) == gauged && peak == 0:
		e.kind = idle
	case needsRange(t):
		if e.kind, e.bound = fixed, clampBound(max(surveyMargin*peak, LeastSafeBound)); narrow && !isHalf(t) {
			e.kind = fine
		}
	}
}

// Surveys reports whether the layout is that of a [Config.Survey].
func (l *Layout) Surveys() bool { return l.survey }

// HasPeaks reports whether the vector has any tensor's peak.
func (l *Layout) HasPeaks() bool {
	return slices.ContainsFunc(l.entries, func(e entry) bool { return e.peak.digits > 0 })
}

// checkSurvey notes whether the layout is a survey, which must then have nothing else.
func (l *Layout) checkSurvey() error {
	l.survey = l.named(func(k kind) bool { return k == gauged }) != nil
	if l.survey && l.named(func(k kind) bool { return k != gauged && k != idle }) != nil {
		return errors.New("the layout is that of a survey, but also asks for a tensor's weight or values")
	}
	return nil
}

// encodeSurvey writes the peaks, and a weight of 1 in place of the client's.
func (l *Layout) encodeSurvey(summary []int32, weight float64, peak []float64) {
	l.weight.put(summary, 1)
	for i := range l.entries {
		switch e := &l.entries[i]; {
		case e.kind == gauged && needsRange(e.global):
			e.putPeak(summary, weight*peak[i])
		case e.kind == gauged: // its peak is 0 or 1, so a weight would show as it is
			e.putPeak(summary, peak[i])
		}
	}
}

// decodeSurvey returns the peaks alone.
func (l *Layout) decodeSurvey(sum source) (Mean, error) {
	slots, err := sum(0, l.length) // which are all summary
	if err != nil {
		return Mean{}, err
	}
	m := Mean{Weight: l.weight.get(slots), Peaks: map[string]float64{}}
	for i := range l.entries {
		e := &l.entries[i]
		if m.Peaks[e.global.Name] = e.readPeak(slots); !finite(m.Peaks[e.global.Name]) {
			return Mean{}, errImpossible
		}
	}
	return m, nil
}

// measures reports whether the round shows how large the tensor's changes are, itself or by its survey.
func (l *Layout) measures(e *entry) bool { return e.peak.digits > 0 || l.surveyed != nil }
