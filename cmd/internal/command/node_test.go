package command_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/text/encoding/unicode"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/fl"
)

const settingsFile = `# Réglages
server = "wss://fl.example.org"
certificate = "certificate.pem"
identity = "clinique-é.key"
roster = "roster.txt"
min-threshold = 2
min-survivors = 3
allow-plain = true
patience = "2h"
`

func utf16(order unicode.Endianness, mark unicode.BOMPolicy) func(string) string {
	return func(text string) string {
		wide, _ := unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		return wide
	}
}

var savedAs = map[string]func(string) string{
	"clean":            func(text string) string { return text },
	"byte-order mark":  func(text string) string { return "\ufeff" + text },
	"UTF-16":           utf16(unicode.LittleEndian, unicode.UseBOM),
	"UTF-16 unmarked":  utf16(unicode.BigEndian, unicode.IgnoreBOM),
	"CRLF":             strings.NewReplacer("\n", "\r\n").Replace,
	"CR":               strings.NewReplacer("\n", "\r").Replace,
	"mixed line ends":  func(text string) string { return strings.Replace(text, "\n", "\r\n", 2) },
	"no final newline": strings.TrimSpace,
	"blank lines":      func(text string) string { return "\n \n" + text + "\n\n" },
	"trailing spaces":  strings.NewReplacer("\n", " \t\n").Replace,
}

// A site's files pass through editors, mail and PowerShell before a node reads them.
func TestFilesAsPeopleSaveThem(t *testing.T) {
	t.Chdir(t.TempDir())
	var roster strings.Builder
	for _, name := range []string{"clinique-é", "b"} {
		app := &cli.App{Writer: &roster, ErrWriter: new(strings.Builder), Commands: []*cli.Command{command.Keygen("app")}}
		check(t, command.Run(app, []string{"app", "keygen", "--name", name}))
	}
	wantRoster, err := fl.ParseRoster(roster.String())
	check(t, err)
	server, err := host.RunCertificate(".")
	check(t, err)
	check(t, server.Save())
	var reached atomic.Int32
	web := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reached.Add(1)
		http.NotFound(w, r)
	}))
	web.TLS = server.Config()
	web.StartTLS()
	defer web.Close()

	files := map[string]string{"site.toml": settingsFile, "roster.txt": roster.String()}
	for _, name := range []string{"clinique-é.key", "certificate.pem", "certificate.key"} {
		data, err := os.ReadFile(name)
		check(t, err)
		files[name] = string(data)
	}

	for name, save := range savedAs {
		t.Run(name, func(t *testing.T) {
			for name, text := range files {
				check(t, os.WriteFile(name, []byte(save(text)), 0o600))
			}
			got := readConfig(t, "--config", "site.toml")
			if line := got.Identity.RosterLine(fl.RoleClient); !strings.HasPrefix(roster.String(), line+"\n") {
				t.Errorf("the identity became %q", line)
			}
			want := fl.NodeConfig{
				Server: "wss://fl.example.org", Certificate: "certificate.pem", Roster: wantRoster,
				MinThreshold: 2, MinSurvivors: 3, AllowPlain: true, Patience: 2 * time.Hour,
			}
			if got.Identity, got.Logger = nil, nil; !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v", got)
			}

			before := reached.Load()
			err := fl.Decrypt(t.Context(), fl.NodeConfig{Server: "wss://" + web.Listener.Addr().String(), Certificate: got.Certificate})
			if reached.Load() == before {
				t.Errorf("the pinned certificate was refused: %v", err)
			}
			again, err := host.RunCertificate(".")
			check(t, err)
			if again.Fingerprint() != server.Fingerprint() {
				t.Error("the server's certificate changed")
			}
		})
	}
}

func readConfig(t *testing.T, args ...string) (config fl.NodeConfig) {
	t.Helper()
	train := settings.Enable(&cli.Command{Name: "train", Flags: command.ClientFlags(), Action: func(c *cli.Context) (err error) {
		config, err = command.NodeConfig(c)
		return err
	}})
	check(t, command.Run(&cli.App{Commands: []*cli.Command{train}}, append([]string{"app", "train"}, args...)))
	return config
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
