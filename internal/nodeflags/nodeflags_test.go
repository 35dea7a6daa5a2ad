package nodeflags_test

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/text/encoding/unicode"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/certificate"
	"github.com/nfsa-fl/nfsa/internal/command"
	"github.com/nfsa-fl/nfsa/internal/nodeflags"
	"github.com/nfsa-fl/nfsa/internal/settings"
	"github.com/nfsa-fl/nfsa/internal/wire"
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
		app := &cli.App{Writer: &roster, ErrWriter: new(strings.Builder), Commands: []*cli.Command{nodeflags.Keygen("app")}}
		check(t, command.Run(app, []string{"app", "keygen", "--name", name}))
	}
	wantRoster, err := fl.ParseRoster(roster.String())
	check(t, err)
	server, err := certificate.ForRun(".")
	check(t, err)
	check(t, server.Save())
	shown, err := x509.ParseCertificate(server.Config().Certificates[0].Certificate[0])
	check(t, err)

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

			pin, err := wire.Pin(got.Certificate, "fl.example.org")
			check(t, err)
			check(t, pin.VerifyConnection(tls.ConnectionState{PeerCertificates: []*x509.Certificate{shown}}))
			again, err := certificate.ForRun(".")
			check(t, err)
			if again.Fingerprint() != server.Fingerprint() {
				t.Error("the server's certificate changed")
			}
		})
	}
}

func readConfig(t *testing.T, args ...string) (config fl.NodeConfig) {
	t.Helper()
	train := settings.Enable(&cli.Command{Name: "train", Flags: nodeflags.Client(), Action: func(c *cli.Context) (err error) {
		config, err = nodeflags.Config(c)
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
