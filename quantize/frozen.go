package quantize

import "github.com/nfsa-fl/nfsa/tensor"

const (
	// A smaller tensor than this saves too little to risk a thaw.
	leastFrozen = 64
	// A tensor that was once trained freezes after this many quiet rounds, and after each thaw it
	// takes that many times longer. So one that is trained now and then soon stays in the sum.
	patience = 4
	maxThaws = 12
)

func mayFreeze(t tensor.Tensor) bool { return t.Len() >= leastFrozen }

// frozen reports whether the tensor has been quiet for long enough to be left out.
func (r Range) frozen() bool {
	if r.Provisional {
		return r.Quiet > 0
	}
	rounds := patience
	for range min(r.Thaws, maxThaws) {
		rounds *= patience
	}
	return r.Quiet >= rounds
}

// Frozen names the tensors whose values the layout leaves out because nobody trains them. A client
// may be asked for them after all: see [Mean.Thawed].
func (l *Layout) Frozen() []string { return l.named(func(k kind) bool { return k == frozen }) }

// Summed names the tensors that have any part in the vector: all, or those of [Config.Only].
func (l *Layout) Summed() []string { return l.named(func(k kind) bool { return k != idle }) }

func (l *Layout) named(picked func(kind) bool) (names []string) {
	for i := range l.entries {
		if e := &l.entries[i]; picked(e.kind) {
			names = append(names, e.global.Name)
		}
	}
	return names
}

// noteQuiet counts the quiet rounds and the thaws in m's ranges. It goes on counting through a round
// that may not freeze anything.
func (l *Layout) noteQuiet(m *Mean, hasChanged func(tensor int) bool) {
	for i := range l.entries {
		e := &l.entries[i]
		name, before := e.global.Name, e.known
		if e.kind == idle && before != (Range{}) {
			m.setRange(name, before)
		}
		if (e.kind == idle || e.kind == fixed) && !l.measures(e) || !mayFreeze(e.global) || !l.freeze && before.Quiet == 0 && before.Thaws == 0 {
			continue
		}
		changed, r := hasChanged(i), m.Ranges[name]
		if !needsRange(e.global) { // it has a range only to be counted in
			r = Range{Bound: 1, Provisional: !changed && (before.Provisional || before.Bound == 0)}
		}
		r.Quiet, r.Thaws = before.Quiet+1, before.Thaws
		if changed {
			r.Quiet = 0
		}
		if changed && e.kind == frozen {
			r.Thaws++
		}
		m.setRange(name, r)
	}
}
