//go:build unix

package cmd_test

import (
	"encoding/binary"
	"os"
	"strings"
	"unicode/utf16"

	"github.com/rogpeppe/go-internal/testscript"
)

// resave FILE copies a text to FILE.crlf, to FILE.bom as Notepad saves it, and to FILE.utf16 as
// PowerShell's > does.
func resave(ts *testscript.TestScript, args []string) {
	text := strings.ReplaceAll(ts.ReadFile(args[0]), "\n", "\r\n")
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))
	ts.Check(err)
	for suffix, data := range map[string]string{".crlf": text, ".bom": "\ufeff" + text, ".utf16": string(wide)} {
		ts.Check(os.WriteFile(ts.MkAbs(args[0]+suffix), []byte(data), 0o666))
	}
}
