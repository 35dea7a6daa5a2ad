package datasets

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"strconv"
	"unicode/utf8"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const bufferSize = maxTokenSize

// A scanner reads JSON from a stream in constant memory. LEAF's files are
// gigabytes of numbers, which encoding/json would hold whole or allocate one
// by one. The first error sticks, and ends every loop.
type scanner struct {
	r      io.Reader
	page   codePage
	store  []byte
	buf    []byte // the unread part of store
	loaded int64  // bytes taken from r
	eof    bool
	err    error
}

func newScanner(r io.Reader, page codePage) *scanner {
	return &scanner{r: textfile.NewReader(r), page: page, store: make([]byte, bufferSize)}
}

func (s *scanner) fail(err error) {
	if s.err == nil {
		s.err = fmt.Errorf("at byte %d: %w", s.loaded-int64(len(s.buf)), err)
	}
	s.buf, s.eof = nil, true
}

func (s *scanner) failf(format string, args ...any) { s.fail(fmt.Errorf(format, args...)) }

func (s *scanner) unexpected(want string) {
	if s.peek(); len(s.buf) == 0 {
		s.fail(io.ErrUnexpectedEOF)
		return
	}
	s.failf("expected %s, found %q", want, s.buf[:min(len(s.buf), 16)])
}

// refill reads more behind what is unread, and reports whether there was any.
func (s *scanner) refill() bool {
	if len(s.buf) == len(s.store) {
		s.failf("a string or number is longer than the limit of %d bytes", maxTokenSize)
	}
	for !s.eof {
		kept := copy(s.store, s.buf)
		n, err := s.r.Read(s.store[kept:])
		s.buf, s.loaded, s.eof = s.store[:kept+n], s.loaded+int64(n), err != nil
		if err != nil && !errors.Is(err, io.EOF) {
			s.fail(err)
		} else if n > 0 {
			return true
		}
	}
	return false
}

// peek skips white space and returns the next byte, or 0 at the end.
func (s *scanner) peek() byte {
	for {
		for i, b := range s.buf {
			if b != ' ' && b != '\n' && b != '\r' && b != '\t' {
				s.buf = s.buf[i:]
				return b
			}
		}
		if s.buf = nil; !s.refill() {
			return 0
		}
	}
}

func (s *scanner) accept(b byte) bool {
	if s.peek() != b {
		return false
	}
	s.buf = s.buf[1:]
	return true
}

func (s *scanner) expect(b byte) {
	if !s.accept(b) {
		s.unexpected(strconv.QuoteRune(rune(b)))
	}
}

// end checks that nothing follows, and returns the scanner's error.
func (s *scanner) end() error {
	const dosEndOfFile = 0x1a
	s.accept(dosEndOfFile)
	if s.peek(); len(s.buf) > 0 {
		s.unexpected("the end of the file")
	}
	return s.err
}

// each counts the items between two brackets. The loop's body reads each item.
func (s *scanner) each(opening, closing byte) iter.Seq[int] {
	return func(yield func(int) bool) {
		s.expect(opening)
		for i := 0; !s.accept(closing); i++ {
			if i > 0 {
				s.expect(',')
			}
			if s.err != nil || !yield(i) {
				return
			}
		}
	}
}

func (s *scanner) array() iter.Seq[int] { return s.each('[', ']') }

// object yields each key. The loop's body reads its value.
func (s *scanner) object() iter.Seq[string] {
	return func(yield func(string) bool) {
		for range s.each('{', '}') {
			key := string(s.text())
			if s.expect(':'); s.err != nil || !yield(key) {
				return
			}
		}
	}
}

// text reads a string as UTF-8, which is valid until the next call.
func (s *scanner) text() []byte {
	if s.peek() != '"' {
		s.unexpected("a string")
		return nil
	}
	end, escaped := 1, false
	for ; ; end++ {
		for end >= len(s.buf) {
			if !s.refill() {
				s.fail(io.ErrUnexpectedEOF)
				return nil
			}
		}
		if s.buf[end] == '"' {
			break
		}
		if s.buf[end] == '\\' {
			end, escaped = end+1, true
		}
	}
	quoted, rest := s.buf[:end+1], s.buf[end+1:]
	var err error
	if !utf8.Valid(quoted) {
		if quoted, err = s.page.rescue(quoted, fmt.Errorf("a string is %w", textfile.ErrNotUTF8)); err != nil {
			s.fail(err)
			return nil
		}
	}
	if !escaped && len(quoted) >= 2 {
		s.buf = rest
		return quoted[1 : len(quoted)-1]
	}
	var plain string
	if err := json.Unmarshal(quoted, &plain); err != nil {
		s.fail(err)
		return nil
	}
	s.buf = rest
	return []byte(plain)
}

// word reads a number, or a literal such as null.
func (s *scanner) word() []byte {
	s.peek()
	n := 0
	for n < len(s.buf) || s.refill() {
		if b := s.buf[n]; b <= ' ' || b == ',' || b == ']' || b == '}' || b == '[' || b == '{' || b == '"' {
			break
		}
		n++
	}
	if n == 0 || s.err != nil {
		s.unexpected("a number")
		return nil
	}
	word := s.buf[:n]
	s.buf = s.buf[n:]
	return word
}

func (s *scanner) number() float64 {
	word := s.word()
	if v, ok := shortDecimal(word); ok {
		return v
	}
	v, err := strconv.ParseFloat(string(word), 64)
	if err != nil {
		s.failf("expected a number, found %.16q", word)
	}
	return v
}

// shortDecimal parses up to 19 digits with one point among them, to within a
// few units in the last place: plenty for a value that becomes a byte.
func shortDecimal(word []byte) (float64, bool) {
	if len(word) == 0 || len(word) > 19 || word[0] == '.' {
		return 0, false
	}
	var digits, scale uint64
	for _, b := range word {
		switch {
		case b-'0' <= 9:
			digits, scale = digits*10+uint64(b-'0'), scale*10
		case b == '.' && scale == 0:
			scale = 1
		default:
			return 0, false
		}
	}
	return float64(digits) / float64(max(scale, 1)), true
}

// skip passes over any value.
func (s *scanner) skip(depth int) {
	switch b := s.peek(); {
	case depth > maxNesting:
		s.failf("values are nested deeper than the limit of %d", maxNesting)
	case b == '{':
		for range s.object() {
			s.skip(depth + 1)
		}
	case b == '[':
		for range s.array() {
			s.skip(depth + 1)
		}
	case b == '"':
		s.skipText()
	default:
		s.word()
	}
}

// skipText passes over a string of any length.
func (s *scanner) skipText() {
	s.expect('"')
	for escaped := false; len(s.buf) > 0 || s.refill(); s.buf = nil {
		for i, b := range s.buf {
			if b == '"' && !escaped {
				s.buf = s.buf[i+1:]
				return
			}
			escaped = b == '\\' && !escaped
		}
	}
	s.fail(io.ErrUnexpectedEOF)
}

// skipNumbers passes over an array of numbers, which may be nested, at the
// speed of a search for one byte. It returns how many there seem to be, and
// leaves checking them to whoever wants their values.
func (s *scanner) skipNumbers() int {
	s.expect('[')
	count := 1
	for depth := 1; depth > 0; {
		if len(s.buf) == 0 && !s.refill() {
			s.fail(io.ErrUnexpectedEOF)
			break
		}
		n := len(s.buf)
		if at := bytes.IndexByte(s.buf, ']'); at >= 0 {
			n, depth = at+1, depth-1
		}
		depth += bytes.Count(s.buf[:n], []byte{'['})
		count += bytes.Count(s.buf[:n], []byte{','})
		s.buf = s.buf[n:]
	}
	return count
}
