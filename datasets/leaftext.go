package datasets

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// windows holds one user's text samples until they are joined into runs. LEAF
// writes each character 80 times over, once for each window that covers it.
type windows struct {
	x []string
	y []rune

	next    []int // the sample that continues each, or none
	overlap []int // the bytes of each window that the sample before it covers
}

const (
	none = -1
	// minOverlap is how many equal bytes show that two windows are from one place.
	minOverlap = 24
)

// fill reads one user's value.
func (w *windows) fill(s *scanner, p *part) {
	w.x, w.y = w.x[:0], w.y[:0]
	size := 0
	for key := range s.object() {
		if key != "x" && key != "y" {
			s.skip(0)
			continue
		}
		for i := range s.array() {
			text := s.text()
			next, n := utf8.DecodeRune(text)
			switch size += len(text); {
			case size > maxTextSize:
				s.failf("the user has more than the limit of %d MiB of text", maxTextSize>>20)
			case n == 0:
				s.failf("sample %d of %q is empty", i, key)
			case key == "x":
				w.x = append(w.x, string(text))
			case n < len(text):
				s.failf("label %d is %.16q: expected the one character that follows the text", i, text)
			default:
				w.y = append(w.y, next)
			}
		}
	}
	if len(w.x) != p.count || len(w.y) != p.count {
		s.fail(errChanged)
	}
	if s.err != nil {
		return
	}
	p.shuffled = w.shuffled()
	if err := p.setText(w.join()); err != nil {
		s.fail(err)
	} else if len(p.runs) == 0 {
		s.failf("the text has only invisible characters")
	}
}

// shuffled reports whether hardly any window continues the one before it.
func (w *windows) shuffled() bool {
	continued := 0
	for i := 1; i < len(w.x); i++ {
		if _, n := utf8.DecodeRuneInString(w.x[i-1]); strings.HasPrefix(w.x[i], w.x[i-1][n:]) {
			continued++
		}
	}
	return continued < len(w.x)/10
}

// join returns runs that hold every sample. The samples may come in any order
// and with gaps: LEAF shuffles a user of whom it takes only a part.
func (w *windows) join() []string {
	w.next = slices.Repeat([]int{none}, len(w.x))
	w.overlap = make([]int, len(w.x))
	w.linkNeighbours()
	w.linkAcrossGaps()

	var runs []string
	used := make([]bool, len(w.x))
	// Runs start at samples that follow none. What is left goes in circles.
	for _, circles := range []bool{false, true} {
		for start := range w.x {
			if used[start] || w.overlap[start] > 0 && !circles {
				continue
			}
			w.overlap[start] = 0
			var run strings.Builder
			for i := start; i != none && !used[i]; i = w.next[i] {
				run.WriteString(w.x[i][w.overlap[i]:])
				run.WriteRune(w.y[i])
				used[i] = true
			}
			runs = append(runs, run.String())
		}
	}
	return runs
}

// linkNeighbours links each sample to one whose window is a character on.
func (w *windows) linkNeighbours() {
	// Unlinked samples with equal windows form a queue: first, then alike.
	first, alike := make(map[string]int, len(w.x)), slices.Repeat([]int{none}, len(w.x))
	for i, window := range slices.Backward(w.x) {
		if later, ok := first[window]; ok {
			alike[i] = later
		}
		first[window] = i
	}
	var moved []byte
	for i, window := range w.x {
		_, n := utf8.DecodeRuneInString(window)
		moved = utf8.AppendRune(append(moved[:0], window[n:]...), w.y[i])
		if j, ok := first[string(moved)]; ok && j != none {
			w.next[i], w.overlap[j], first[w.x[j]] = j, len(moved), alike[j]
		}
	}
}

// linkAcrossGaps links the end of each run to the start that overlaps it most.
func (w *windows) linkAcrossGaps() {
	starts := make(map[string]int)
	for j, window := range w.x {
		if w.overlap[j] == 0 && len(window) >= minOverlap {
			starts[window[:minOverlap]] = j
		}
	}
	for i, window := range w.x {
		if w.next[i] != none {
			continue
		}
		for end := (window + string(w.y[i]))[1:]; len(end) >= minOverlap; end = end[1:] {
			if j, ok := starts[end[:minOverlap]]; ok && w.overlap[j] == 0 && strings.HasPrefix(w.x[j], end) {
				w.next[i], w.overlap[j] = j, len(end)
				break
			}
		}
	}
}
