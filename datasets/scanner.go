package datasets

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"strconv"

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
