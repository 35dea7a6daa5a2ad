package datasets

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"unicode/utf8"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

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
