package fl_test

import (
	"crypto/ed25519"
	"crypto/tls"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

func rosterKey(identity ed25519.PrivateKey) string {
	return "ed25519:" + base64.RawURLEncoding.EncodeToString(identity.Public().(ed25519.PublicKey))
}

// consortium returns the identities c1 to c3 and d1 to d3, and their roster.
func consortium(extra ...string) (map[string]*fl.Identity, *fl.Roster) {
	identities := map[string]*fl.Identity{}
	for _, role := range []fl.Role{fl.RoleClient, fl.RoleDecryptor} {
		for i := 1; i <= 3; i++ {
			id := must(fl.NewIdentity(fmt.Sprint(string(role[:1]), i)))
			identities[id.Name()], extra = id, append(extra, id.RosterLine(role))
		}
	}
	return identities, must(fl.ParseRoster(strings.Join(extra, "\n")))
}

// testCertificate returns the standard library's certificate for loopback.
func testCertificate() (*tls.Config, []byte) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	return &tls.Config{Certificates: server.TLS.Certificates}, server.Certificate().Raw
}

func TestRosterAndCertificateGuardARun(t *testing.T) {
	t.Parallel()
	ids, roster := consortium()
	tlsConfig, der := testCertificate()
	pemFile := filepath.Join(t.TempDir(), "server.pem")
	if err := os.WriteFile(pemFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600); err != nil {
		t.Fatal(err)
	}
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(5), TLS: tlsConfig, Roster: roster})
	pin, plainURL := wire.Fingerprint(der), "ws://"+f.address()

	for reason, config := range map[string]fl.NodeConfig{
		`the identity of "eve" is not on the roster`: {Server: f.url, Certificate: pin, Identity: must(fl.NewIdentity("eve"))},
		`the roster has a different key for "c1"`:    {Server: f.url, Certificate: pin, Identity: must(fl.NewIdentity("c1"))},
		`on the roster as "c2", not "c1"`:            {Server: f.url, Certificate: pin, Identity: ids["c2"], Name: "c1"},
		"but not as a client":                        {Server: f.url, Certificate: pin, Identity: ids["d1"]},
		"wrong certificate: the server shows " + pin: {Server: f.url, Certificate: wire.Fingerprint(nil), Identity: ids["c1"]},
		"pin the fingerprint":                        {Server: f.url, Identity: ids["c1"]},
		"does not use TLS":                           {Server: plainURL, Certificate: pin, Identity: ids["c1"]},
		"wss://":                                     {Server: plainURL, Identity: ids["c1"]},
	} {
		wantText(t, join(t, stepper(9), config).end(), reason)
	}

	for i := 1; i <= 3; i++ {
		decrypt(t, fl.NodeConfig{Server: f.url, Certificate: pemFile, Roster: roster, Identity: ids[fmt.Sprint("d", i)]})
		join(t, stepper(i), fl.NodeConfig{Server: f.url, Certificate: pin, Roster: roster, Identity: ids[fmt.Sprint("c", i)]})
	}
	wantAll(t, f.finish(), 2*threeSteppers)
}

func TestRecordedHelloOpensNoOtherConnection(t *testing.T) {
	t.Parallel()
	_, victim, _ := ed25519.GenerateKey(nil)
	_, roster := consortium("client victim " + rosterKey(victim))
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Roster: roster})
	owner, thief := f.dial(), f.dial()
	owner.identity = victim
	hello := owner.hello("victim", wire.RoleClient)
	owner.send(wire.KindHello, 0, hello)
	owner.expect(wire.KindWelcome, nil)

	thief.send(wire.KindHello, 0, hello)
	wantText(t, thief.reason(wire.KindBye), "did not prove that it holds its identity's key")
}

func TestNameBelongsToItsFirstHolder(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), MinClients: 3})
	identity := must(fl.NewIdentity("site"))
	first := join(t, stepper(1), fl.NodeConfig{Server: f.url, Identity: identity})
	eventually(t, "the first holder", func() bool { return f.joined("site") })

	other := f.join("site", stepper(2))
	eventually(t, "the refusal", func() bool { return strings.Contains(other.log.String(), "give each its own name") })

	join(t, stepper(1), fl.NodeConfig{Server: f.url, Identity: identity})
	wantText(t, first.end(), `another client has connected with the identity of "site"`)
}

// exposed is a loopback listener that claims to be open to the world.
type exposed struct{ net.Listener }

func (exposed) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero, Port: 8080} }

func TestListeningBeyondLoopbackTakesTLSAndARoster(t *testing.T) {
	t.Parallel()
	_, roster := consortium()
	tlsConfig, _ := testCertificate()
	for _, c := range []struct {
		config fl.ServerConfig
		want   string
	}{
		{fl.ServerConfig{}, "--insecure"},
		{fl.ServerConfig{TLS: tlsConfig}, "--insecure"},
		{fl.ServerConfig{Roster: roster}, "--insecure"},
		{fl.ServerConfig{TLS: tlsConfig, Roster: roster}, "it needs 3 clients"},
		{fl.ServerConfig{Insecure: true}, "it needs 3 clients"},
	} {
		c.config.Rounds, c.config.JoinTimeout, c.config.Logger = 1, 1e6, new(journal).logger()
		_, err := must(fl.NewServer(c.config)).Run(deadline(t), exposed{listen(t)})
		wantText(t, err, c.want)
	}
}
