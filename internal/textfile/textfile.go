// Package textfile reads text as editors and shells on any system save it.
//
// It follows what a file marks (a byte-order mark, the zero bytes of UTF-16)
// and never guesses a code page.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ErrNotUTF8 is wrapped by the error for text in a legacy code page.
var ErrNotUTF8 = errors.New("not UTF-8: save the file as UTF-8")

const (
	byteOrderMark = "\ufeff"
	dosEndOfFile  = "\x1a"
	sniffSize     = 512
)

var newlines = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Read returns the decoded text of a file of at most limit bytes. Its errors
// name the file.
func Read(path string, limit int64) (string, error) { return read(path, limit, Decode) }

func read(path string, limit int64, decode func([]byte) (string, error)) (string, error) {
	data, err := readBytes(path, limit)
	if err != nil {
		return "", err
	}
	text, err := decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

func readBytes(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	tooLarge := fmt.Errorf("%s: larger than the limit of %d bytes", path, limit)
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > limit {
		return nil, tooLarge
	}
	data, err := io.ReadAll(io.LimitReader(f, limit+1)) // a pipe has no size
	if int64(len(data)) > limit {
		return nil, tooLarge
	}
	return data, err
}

// Decode turns UTF-8, UTF-16 or UTF-32 into UTF-8 that has no byte-order mark
// and ends its lines with \n.
func Decode(data []byte) (string, error) {
	if wide := detect(data); wide != nil {
		narrow, err := wide.NewDecoder().Bytes(data)
		// The decoder hides damage behind U+FFFD; the way back reveals it.
		again, _ := wide.NewEncoder().Bytes(narrow)
		if err != nil || !bytes.Equal(again, data) {
			return "", errors.New("UTF-16 or UTF-32 text that is cut short or damaged: save the file again, as UTF-8")
		}
		data = narrow
	}
	text := strings.TrimRight(strings.TrimLeft(string(data), byteOrderMark), dosEndOfFile)
	if strings.Contains(text, "\r") {
		text = newlines.Replace(text)
	}
	if at := strings.IndexByte(text, 0); at >= 0 {
		return "", fmt.Errorf("line %d has a zero byte: the file is not text, or mixes encodings", line(text, at))
	}
	if at := firstInvalid(text); at >= 0 {
		return "", fmt.Errorf("line %d has the byte %#x, which is %w", line(text, at), text[at], ErrNotUTF8)
	}
	return text, nil
}

// NewReader converts a stream that is too large for Decode to UTF-8 without a
// byte-order mark. It leaves line ends and validation to the caller.
func NewReader(r io.Reader) io.Reader {
	// An error that Peek drops comes again from Read.
	in := bufio.NewReader(r)
	head, _ := in.Peek(sniffSize)
	if wide := detect(head); wide != nil {
		in = bufio.NewReader(wide.NewDecoder().Reader(in))
	}
	for {
		if head, _ := in.Peek(len(byteOrderMark)); string(head) != byteOrderMark {
			return in
		}
		_, _ = in.Discard(len(byteOrderMark))
	}
}

// detect returns the encoding of text that is UTF-16 or UTF-32, or else nil.
func detect(data []byte) encoding.Encoding {
	head := string(data[:min(len(data), sniffSize)])
	var zeros [2]int
	for i := range len(head) {
		if head[i] == 0 {
			zeros[i%2]++
		}
	}
	// In UTF-16, Latin text has a zero in the high byte of most characters.
	mostlyZero := func(parity int) bool {
		return zeros[parity] > len(head)/4 && zeros[1-parity] <= zeros[parity]/8
	}
	switch {
	case strings.HasPrefix(head, "\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case strings.HasPrefix(head, "\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case strings.HasPrefix(head, "\xff\xfe"), mostlyZero(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case strings.HasPrefix(head, "\xfe\xff"), mostlyZero(0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

func firstInvalid(text string) int {
	if utf8.ValidString(text) {
		return -1
	}
	for at := 0; ; {
		r, size := utf8.DecodeRuneInString(text[at:])
		if r == utf8.RuneError && size == 1 {
			return at
		}
		at += size
	}
}

func line(text string, at int) int { return 1 + strings.Count(text[:at], "\n") }
