package textfile

import (
	"bytes"
	"regexp"
	"strings"
	"unicode/utf8"
)

const (
	littleMark = "\xff\xfe"
	bigMark    = "\xfe\xff"
	// A UTF-16 text has no run of this many bytes that would pass for a line of UTF-8.
	narrowRun = 48
)

var markAtLineStart = regexp.MustCompile(`(?m)^[` + byteOrderMark + dosEndOfFile + `]+`)

// ReadJoined is [Read] for a file that people put together with cat or >>, so that its parts may
// differ in encoding. A part that lacks its last line end still runs into the next.
func ReadJoined(path string, limit int64) (string, error) { return read(path, limit, decodeJoined) }

func decodeJoined(data []byte) (string, error) {
	text, err := Decode(data)
	if parts := split(data); len(parts) > 1 {
		if joined, ok := decodeEach(parts); ok {
			text, err = joined, nil
		}
	}
	return markAtLineStart.ReplaceAllString(text, ""), err
}

func decodeEach(parts [][]byte) (string, bool) {
	var joined strings.Builder
	for _, part := range parts {
		text, err := Decode(part)
		if err != nil {
			return "", false
		}
		joined.WriteString(text)
	}
	return joined.String(), true
}

// split cuts data wherever it changes between UTF-8 and UTF-16.
func split(data []byte) (parts [][]byte) {
	if bytes.IndexByte(data, 0) < 0 || bytes.HasPrefix(data, []byte(littleMark+"\x00\x00")) {
		return nil // all UTF-8, or UTF-32
	}
	for len(data) > 0 {
		end := narrowLength(data)
		if end == 0 {
			end = wideLength(data)
		}
		parts, data = append(parts, data[:end]), data[end:]
	}
	return parts
}

// narrowLength returns where UTF-16 starts: at a mark, or with the little-endian character that a
// zero ends. PowerShell appends without a mark.
func narrowLength(data []byte) int {
	for i, b := range data {
		switch b {
		case 0xff, 0xfe:
			return i
		case 0:
			return max(i-1, 0)
		}
	}
	return len(data)
}

func wideLength(data []byte) int {
	for i := 2; i < len(data); i += 2 {
		head := data[i:min(i+narrowRun, len(data))]
		for _, mark := range []string{littleMark, bigMark, byteOrderMark} {
			if bytes.HasPrefix(head, []byte(mark)) {
				return i
			}
		}
		if len(head) == narrowRun && looksNarrow(head) {
			return i
		}
	}
	return len(data)
}

func looksNarrow(head []byte) bool {
	for rest := head; len(rest) >= utf8.UTFMax; {
		r, size := utf8.DecodeRune(rest)
		if r == utf8.RuneError || r < ' ' && r != '\t' && r != '\n' && r != '\r' {
			return false
		}
		rest = rest[size:]
	}
	return bytes.ContainsAny(head[:narrowRun/2], " \t\u00a0-") // kana in UTF-16 are pairs of ASCII bytes, but not of these
}
