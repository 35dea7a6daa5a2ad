package fl_test

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

// The fixture's key is the first test vector of RFC 8032.
const (
	fixtureSecret = "nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A"
	fixtureLine   = "decryptor auditor ed25519:11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"
)

func write(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func fixture(name string) string { return string(must(os.ReadFile(filepath.Join("testdata", name)))) }

// asSaved returns ASCII text in the ways that editors and shells save it.
func asSaved(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	wide := strings.Join(strings.Split(crlf, ""), "\x00")
	return map[string]string{
		"clean":          text,
		"BOM":            "\ufeff" + text,
		"CRLF":           crlf,
		"CR":             strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":       "\xff\xfe" + wide + "\x00",
		"UTF-16BE":       "\xfe\xff\x00" + wide,
		"no last break":  strings.TrimSpace(text),
		"blank lines":    strings.ReplaceAll(text, "\n", "\n\n"),
		"stray spaces":   strings.ReplaceAll(strings.ReplaceAll(text, " ", " \t"), "\n", " \n  "),
		"no-break space": strings.ReplaceAll(text, " ", "\u00a0"),
	}
}

func TestIdentityOfVersion1Loads(t *testing.T) {
	for name, text := range asSaved(fixture("identity-v1.txt")) {
		identity, err := fl.LoadIdentity(write(t, text))
		if got := identity.RosterLine(fl.RoleDecryptor); got != fixtureLine {
			t.Errorf("%s: got %q and %v", name, got, err)
		}
	}
}

func TestIdentityIsSavedOnceAndPrivately(t *testing.T) {
	path, identity := filepath.Join(t.TempDir(), "key"), must(fl.NewIdentity("site"))
	if err := identity.Save(path); err != nil {
		t.Fatal(err)
	}
	wantText(t, must(fl.NewIdentity("other")).Save(path), "exists")
	if got := must(fl.LoadIdentity(path)).RosterLine(fl.RoleClient); got != identity.RosterLine(fl.RoleClient) {
		t.Errorf("it came back as %q", got)
	}
	if runtime.GOOS == "windows" {
		return
	}
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
		t.Errorf("its mode is %o", mode)
	}
	if err := os.Chmod(path, 0o640); err != nil {
		t.Fatal(err)
	}
	_, err := fl.LoadIdentity(path)
	wantText(t, err, "chmod 600")
}

func TestSecretShowsInNoMessage(t *testing.T) {
	good := fixture("identity-v1.txt")
	identity := must(fl.LoadIdentity(write(t, good)))
	_, err := fl.ParseRoster(good)
	wantText(t, err, "secret identity file")
	shown := fmt.Sprintf("%[1]v %+[1]v %#[1]v %[2]v", *identity, err)

	for want, text := range map[string]string{
		"not an identity file": fixtureLine,
		"upgrade nfsa":         strings.Replace(good, "v1", "v2", 1),
		"one name line":        strings.Replace(good, "name auditor", "", 1),
		"secret is damaged":    strings.Replace(good, "f2A", "f", 1),
	} {
		_, err := fl.LoadIdentity(write(t, text))
		wantText(t, err, want)
		shown += fmt.Sprint(err)
	}
	for _, secret := range []string{fixtureSecret[:8], "9d61b19d", "157 97 177", "0x9d, 0x61"} {
		if strings.Contains(shown, secret) {
			t.Errorf("%q holds the secret", shown)
		}
	}
}
