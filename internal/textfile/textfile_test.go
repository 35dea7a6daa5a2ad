package textfile_test

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const clean = "rounds = 3\nname = \"Zoë 😀\"\n"

func wide(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func wider(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, r := range text {
		data = order.AppendUint32(data, uint32(r))
	}
	return string(data)
}

var encodings = map[string]func(string) string{
	"UTF-8":               func(s string) string { return s },
	"UTF-8 with BOM":      func(s string) string { return "\ufeff" + s },
	"UTF-8 with two BOMs": func(s string) string { return "\ufeff\ufeff" + s },
	"UTF-16LE":            func(s string) string { return wide(binary.LittleEndian, s) },
	"UTF-16BE":            func(s string) string { return wide(binary.BigEndian, s) },
	"UTF-16LE with BOM":   func(s string) string { return wide(binary.LittleEndian, "\ufeff"+s) },
	"UTF-16BE with BOM":   func(s string) string { return wide(binary.BigEndian, "\ufeff"+s) },
	"UTF-32LE with BOM":   func(s string) string { return wider(binary.LittleEndian, "\ufeff"+s) },
	"UTF-32BE with BOM":   func(s string) string { return wider(binary.BigEndian, "\ufeff"+s) },
}

func TestEveryEncodingGivesTheCleanText(t *testing.T) {
	for name, encode := range encodings {
		for _, want := range []string{clean, "", "a", strings.Repeat(clean, 500)} {
			for _, newline := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
				got, err := textfile.Decode([]byte(encode(strings.ReplaceAll(want, "\n", newline))))
				if err != nil || got != want {
					t.Errorf("Decode, %s, %q: got %.40q, %v", name, newline, got, err)
				}
			}
			got, err := io.ReadAll(textfile.NewReader(strings.NewReader(encode(want))))
			if err != nil || string(got) != want {
				t.Errorf("NewReader, %s: got %.40q, %v", name, got, err)
			}
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for data, want := range map[string]string{
		"one\r\ncaf\xe9":              "line 2 has the byte 0xe9, which is not UTF-8",
		"first line\nsecond\x00 line": "line 2 has a zero byte",
		"\xff\xfea\x00b":              "cut short",
		"\xff\xfe\x3d\xd8a\x00":       "damaged",
	} {
		_, err := textfile.Decode([]byte(data))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", data, err, want)
		}
		if errors.Is(err, textfile.ErrNotUTF8) != strings.Contains(want, "not UTF-8") {
			t.Errorf("%q: errors.Is is wrong about %v", data, err)
		}
	}
}

func TestReadKeepsToItsLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "run.toml")
	if err := os.WriteFile(path, []byte(clean), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := textfile.Read(path, int64(len(clean))); err != nil || got != clean {
		t.Errorf("at the limit: got %q, %v", got, err)
	}
	if _, err := textfile.Read(path, int64(len(clean))-1); err == nil || !strings.Contains(err.Error(), "run.toml: larger than") {
		t.Errorf("above the limit: got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, encode := range encodings {
		f.Add([]byte(encode("a\r\né\x1a")))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := textfile.Decode(data)
		if err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") || strings.HasPrefix(text, "\ufeff")) {
			t.Errorf("%q is not clean", text)
		}
	})
}
