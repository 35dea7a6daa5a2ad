package textfile_test

import (
	"encoding/binary"
	"encoding/pem"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

func saved(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "joined")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestJoinedFilesMayDifferInEncoding(t *testing.T) {
	const first = "# Zoë 😀 あいうえおかきくけこさしすせそたちつてとなにぬねのはひふへほ 中文\n"
	const second = "client zoë ed25519:Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE\n"
	kinds := []string{"UTF-8", "UTF-8 with BOM", "UTF-16LE with BOM", "UTF-16BE with BOM"}
	joined := map[string]string{"appended by PowerShell": first + encodings["UTF-16LE"](second)}
	for name, encode := range encodings {
		if strings.Contains(name, "BOM") {
			joined[name] = encode(first + second)
		}
	}
	for _, a := range kinds {
		for _, b := range kinds {
			joined[a+", "+b] = encodings[a](first) + encodings[b](second)
		}
	}
	for name, content := range joined {
		if got, err := textfile.ReadJoined(saved(t, content), 1<<10); got != first+second || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestPEMAsPeopleJoinIt(t *testing.T) {
	web := httptest.NewTLSServer(nil)
	web.Close()
	block := &pem.Block{Type: "CERTIFICATE", Headers: map[string]string{}, Bytes: web.Certificate().Raw}
	one := string(pem.EncodeToMemory(block))
	bare, crlf := strings.TrimSpace(one), strings.ReplaceAll(one, "\n", "\r\n")
	if found, _ := pem.Decode([]byte(bare + bare)); found != nil {
		t.Fatal("encoding/pem reads blocks that run into each other")
	}
	for name, content := range map[string]string{
		"clean":            one + one,
		"no last line end": bare + bare,
		"marks":            "\ufeff" + bare + "\ufeff" + crlf,
		"UTF-16 first":     wide(binary.LittleEndian, "\ufeff"+bare) + one,
		"UTF-16 last":      one + wide(binary.LittleEndian, "\ufeff"+crlf),
		"indented":         "ca: |\n  " + strings.ReplaceAll(one+one, "\n", " \n  "),
		"on one line":      strings.ReplaceAll(one+one, "\n", " "),
		"from JSON":        `"` + strings.ReplaceAll(one+one, "\n", `\n`) + `"`,
		"code page":        "subject=M\xfcnchen\r\n" + crlf + crlf,
		"commented out":    one + "# " + one + "#" + strings.ReplaceAll(bare, "\n", "\n#") + "\n" + one,
		"DER":              string(block.Bytes) + string(block.Bytes),
	} {
		got, err := textfile.ReadPEM(saved(t, content), 1<<20)
		if err != nil || len(got) != 2 {
			t.Errorf("%s: got %d blocks, %v", name, len(got), err)
		}
		for _, b := range got {
			if b.Type != block.Type || !reflect.DeepEqual(b.Bytes, block.Bytes) {
				t.Errorf("%s: got another block", name)
			}
		}
	}
	for content, cause := range map[string]string{
		one + one[:200]:                  "1 of its 2 PEM blocks",
		one[:99] + "*" + one[100:] + one: "1 of its 2 PEM blocks",
		"\x30\x82\x01\x00\x02\x01\x03":   ".pfx",
	} {
		if _, err := textfile.ReadPEM(saved(t, content), 1<<20); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func FuzzJoined(f *testing.F) {
	f.Add("a\n" + wide(binary.BigEndian, "\ufeff-----BEGIN A-----\n"))
	f.Add("")
	f.Fuzz(func(t *testing.T, content string) {
		path := saved(t, content)
		_, _ = textfile.ReadPEM(path, 1<<20)
		if text, err := textfile.ReadJoined(path, 1<<20); err == nil && (strings.ContainsAny(text, "\x00\r") || text != strings.ToValidUTF8(text, "")) {
			t.Errorf("got %q", text)
		}
	})
}
