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
	// maxCandidates keeps the search linear in text that repeats itself.
	maxCandidates = 16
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
	p.shuffled = w.linkInOrder() < p.count/10
	w.linkByOverlap()
	if err := p.setText(w.runs()); err != nil {
		s.fail(err)
	} else if len(p.runs) == 0 {
		s.failf("the text has only invisible characters")
	}
}

// linkInOrder links each sample to the file's next, if that window is one
// character on. It returns the number of links.
func (w *windows) linkInOrder() (links int) {
	w.next = slices.Repeat([]int{none}, len(w.x))
	w.overlap = make([]int, len(w.x))
	var moved []byte
	for i := range len(w.x) - 1 {
		_, n := utf8.DecodeRuneInString(w.x[i])
		moved = utf8.AppendRune(append(moved[:0], w.x[i][n:]...), w.y[i])
		if w.x[i+1] == string(moved) {
			w.next[i], w.overlap[i+1] = i+1, len(moved)
			links++
		}
	}
	return links
}

// linkByOverlap links the end of each run to the start that overlaps it most.
// LEAF shuffles, and leaves gaps in, a user of whom it takes only a part.
func (w *windows) linkByOverlap() {
	starts := make(map[string][]int)
	for j, window := range w.x {
		if w.overlap[j] > 0 || len(window) < minOverlap {
			continue
		}
		if key := window[:minOverlap]; len(starts[key]) < maxCandidates {
			starts[key] = append(starts[key], j)
		}
	}
	for i, window := range w.x {
		if w.next[i] != none {
			continue
		}
		for end := window[1:] + string(w.y[i]); len(end) >= minOverlap && w.next[i] == none; end = end[1:] {
			for _, j := range starts[end[:minOverlap]] {
				if w.overlap[j] == 0 && strings.HasPrefix(w.x[j], end) {
					w.next[i], w.overlap[j] = j, len(end)
					break
				}
			}
		}
	}
}

// runs follows the links. Every sample is in one of the runs.
func (w *windows) runs() (runs []string) {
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
