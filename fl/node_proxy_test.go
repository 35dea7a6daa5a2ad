package fl_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
)

// No proxy is used for "localhost" or a loopback address, but one is for this spelling.
const proxiedHost = "Localhost"

const (
	proxyUser     = `CORP\ann`
	proxyPassword = "hunter#2/p@ss" // as typed, with nothing escaped
	proxyLogin    = proxyUser + ":" + proxyPassword
)

// crypto/x509 would keep the SSL_CERT_FILE of whichever test asks first, for all the others.
// And a node parses all that the machine's own variables name at each dial, for seconds under the race detector.
func init() {
	_, _ = x509.SystemCertPool()
	_, _ = os.Unsetenv("SSL_CERT_FILE"), os.Unsetenv("SSL_CERT_DIR")
}

func useProxy(t *testing.T, variable, value string) {
	for _, name := range []string{"http_proxy", "https_proxy", "no_proxy"} {
		t.Setenv(name, "")
		t.Setenv(strings.ToUpper(name), "")
	}
	t.Setenv(variable, value)
}

// answering returns the address of a listener that hands each connection to answer.
func answering(t *testing.T, config *tls.Config, answer func(net.Conn)) string {
	listener := listen(t)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			if config != nil {
				conn = tls.Server(conn, config)
			}
			go func() {
				defer conn.Close()
				answer(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

// offLimits returns an address that needs a proxy, and fails the test if anyone connects to it.
func offLimits(t *testing.T) string {
	_, port, _ := net.SplitHostPort(answering(t, nil, func(net.Conn) { t.Error("the node dialled directly") }))
	return proxiedHost + ":" + port
}

// saying answers the first thing that it hears with text.
func saying(text string) func(net.Conn) {
	return func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 4096))
		_, _ = io.WriteString(conn, text)
		_ = conn.(*net.TCPConn).CloseWrite()
		_, _ = io.Copy(io.Discard, conn) // closing with unread data would reset the connection
	}
}

// The two greetings return the address that a node asks for, if it knows the password.

func greetHTTP(conn net.Conn) string {
	request, err := http.ReadRequest(bufio.NewReader(conn))
	if err != nil || request.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte(proxyLogin)) {
		return ""
	}
	_, _ = io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n")
	return request.Host
}

func greetSOCKS(conn net.Conn) string {
	read := func(n int) []byte {
		data := make([]byte, n)
		_, _ = io.ReadFull(conn, data)
		return data
	}
	field := func() string { return string(read(int(read(1)[0]))) }
	_, _ = read(1), field()
	_, _ = conn.Write([]byte{5, 2})
	if read(1); field()+":"+field() != proxyLogin {
		_, _ = conn.Write([]byte{1, 1})
		return ""
	}
	_, _ = conn.Write([]byte{1, 0})
	_, host, port := read(4), field(), read(2)
	_, _ = conn.Write([]byte{5, 0, 0, 1, 0, 0, 0, 0, 0, 0})
	return fmt.Sprintf("%s:%d", host, int(port[0])<<8|int(port[1]))
}

// loopbackTLS returns a server's settings, and the PEM file of their certificate for 127.0.0.1.
func loopbackTLS(t *testing.T) (*tls.Config, string) {
	web := httptest.NewTLSServer(nil)
	web.Close()
	return web.TLS, write(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw})))
}

func TestRunsGoThroughEachKindOfProxy(t *testing.T) {
	secure, certificate := loopbackTLS(t)
	for scheme, greet := range map[string]func(net.Conn) string{
		"": greetHTTP, "http://": greetHTTP, "https://": greetHTTP, "socks5://": greetSOCKS, "SOCKS5H://": greetSOCKS,
	} {
		for variable, serverTLS := range map[string]*tls.Config{"http_proxy": nil, "HTTPS_PROXY": secure} {
			t.Run(variable+"="+scheme, func(t *testing.T) {
				// The model is larger than the limit on what opens a connection.
				f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(300_000), Aggregation: fl.Plain{}, MinClients: 1, TLS: serverTLS})
				var proxyTLS *tls.Config
				if scheme == "https://" {
					proxyTLS = secure
					t.Setenv("SSL_CERT_FILE", certificate)
				}
				// Only the proxy knows that the server is not at this port.
				asked := offLimits(t)
				useProxy(t, variable, scheme+proxyLogin+"@"+answering(t, proxyTLS, func(near net.Conn) {
					if greet(near) == asked {
						splice(near, f.address())
					}
				}))
				config := fl.NodeConfig{Server: "ws://" + asked, AllowPlain: true}
				if serverTLS != nil {
					config.Server, config.Certificate = "wss://"+asked, certificate
				}
				if err := join(t, stepper(2), config).end(); err != nil {
					t.Fatal(err)
				}
				wantAll(t, f.finish(), 2)
			})
		}
	}
}

func splice(near net.Conn, server string) {
	far, err := net.Dial("tcp", server)
	if err != nil {
		return
	}
	go func() {
		defer far.Close()
		_, _ = io.Copy(far, near)
	}()
	_, _ = io.Copy(near, far)
}

func wantNoPassword(t *testing.T, n *node) {
	t.Helper()
	if said := fmt.Sprint(n.end(), n.log); strings.Contains(said, "hunter") {
		t.Errorf("the password is in %q", said)
	}
}

func wantNoRetry(t *testing.T, n *node) {
	t.Helper()
	if err := n.end(); strings.Contains(n.log.String(), "trying again") {
		t.Errorf("it tried again, and ended with %v", err)
	}
}

func TestProxyThatWillNotServeIsNamedAndNotRetried(t *testing.T) {
	untrusted, _ := loopbackTLS(t)
	untrusted.Certificates[0].Certificate[0][len(untrusted.Certificates[0].Certificate[0])-1] ^= 1 // no other test trusts it
	endless := func(conn net.Conn) {
		for _, err := io.WriteString(conn, "HTTP/1.1 200 OK\r\n"); err == nil; {
			_, err = io.WriteString(conn, strings.Repeat("Via: me\r\n", 1000))
		}
	}
	for _, c := range []struct {
		scheme, cause string
		tls           *tls.Config
		answer        func(net.Conn)
	}{
		{"http", "407 Proxy Authentication Required: check the USER:PASSWORD@", nil, saying("HTTP/1.1 407\r\n\r\n")},
		{"http", "403 Forbidden", nil, saying("HTTP/1.1 403 Not for " + proxyLogin + "\r\n\r\n")},
		{"http", "302 Found", nil, saying("HTTP/1.0 302 Found\r\nLocation: /login\r\n\r\n")},
		{"http", "501 Not Implemented", nil, saying("HTTP/1.0 501 Unsupported method\r\n\r\n")},
		{"http", "not HTTP", nil, saying("SSH-2.0 " + proxyLogin + "\r\n")},
		{"http", "limit of 1024 KiB", nil, endless},
		{"http", "limit of 1024 KiB", nil, func(conn net.Conn) {
			greetHTTP(conn)
			_, _ = conn.Read(make([]byte, 4096))
			endless(conn)
		}},
		{"https", "start its URL with http://", nil, saying("HTTP/1.1 400 Bad Request\r\n\r\n")},
		{"https", "SSL_CERT_FILE", untrusted, func(conn net.Conn) { greetHTTP(conn) }},
		{"socks5", "no acceptable authentication", nil, saying("\x05\xff")},
		{"socks5", "authentication failed", nil, saying("\x05\x02\x01\x01")},
		{"socks5", "not allowed", nil, saying("\x05\x00\x05\x02\x00\x01")},
		{"socks5h", "unexpected protocol version", nil, saying("HTTP/1.1 400 Bad Request\r\n\r\n")},
	} {
		address := answering(t, c.tls, c.answer)
		useProxy(t, "HTTP_PROXY", c.scheme+"://"+proxyLogin+"@"+address)
		n := decrypt(t, fl.NodeConfig{Server: offLimits(t)})
		wantText(t, n.end(), "the proxy "+c.scheme+"://"+address+" (HTTP_PROXY)", c.cause)
		wantNoRetry(t, n)
		wantNoPassword(t, n)
	}
}

func TestProxyThatMayRecoverIsNamedAndRetried(t *testing.T) {
	for _, c := range []struct{ scheme, answer, cause string }{
		{"http", "HTTP/1.1 502\r\n\r\n", "502 Bad Gateway"},
		{"http", "", "no answer"},
		{"http", "HTTP/1.1 200 OK\r\n\r\n", "EOF"},
		{"socks5", "\x05\x00\x05\x05\x00\x01", "connection refused"},
	} {
		address := answering(t, nil, saying(c.answer))
		useProxy(t, "HTTP_PROXY", c.scheme+"://"+proxyLogin+"@"+address)
		n := decrypt(t, fl.NodeConfig{Server: offLimits(t), Patience: 20 * time.Millisecond})
		wantText(t, n.end(), "gave up", address, c.cause)
		wantNoPassword(t, n)
	}
}

func TestMisspeltProxyIsRefusedAndNotGoneAround(t *testing.T) {
	unused := offLimits(t)
	for value, cause := range map[string]string{
		"http://" + proxyLogin + "@127.0.0.1:99999": "127.0.0.1:99999 has no such port",
		"socks4://" + proxyLogin + "@" + unused:     "socks4://" + unused + " is of a kind",
		"http://" + proxyLogin + "@127.0.0.1:port":  "not a URL",
		"http://ann:hunter2":                        "not a URL",
		"http://":                                   "not a URL",
	} {
		useProxy(t, "https_proxy", value)
		n := decrypt(t, fl.NodeConfig{Server: "wss://" + offLimits(t)})
		wantText(t, n.end(), "the proxy in https_proxy", cause)
		wantNoRetry(t, n)
		wantNoPassword(t, n)
	}
}

func TestBadFileOfCAsIsNamed(t *testing.T) {
	config, _ := loopbackTLS(t)
	config.Certificates[0].Certificate[0][len(config.Certificates[0].Certificate[0])-1] ^= 2 // no other test trusts it
	t.Setenv("SSL_CERT_FILE", write(t, "-----BEGIN CERTIFICATE-----\nMIIB\n"))
	n := decrypt(t, fl.NodeConfig{Server: "wss://" + answering(t, config, func(conn net.Conn) { greetHTTP(conn) })})
	wantText(t, n.end(), "check SSL_CERT_FILE", "1 of its 1 PEM blocks")
}

func TestExemptServerIsReachedDirectly(t *testing.T) {
	_, port, _ := net.SplitHostPort(answering(t, nil, saying("HTTP/1.1 418 Direct\r\n\r\n")))
	useProxy(t, "HTTP_PROXY", `"`+answering(t, nil, saying("HTTP/1.1 403\r\n\r\n"))+`"`)
	reach := func(host string) error { return decrypt(t, fl.NodeConfig{Server: host + ":" + port}).end() }
	wantText(t, reach(proxiedHost), "403")
	wantText(t, reach("127.0.0.1"), "418")
	t.Setenv("no_proxy", "example.org, localhost")
	wantText(t, reach(proxiedHost), "418")
}

func TestAddressThatCannotMendIsNotRetried(t *testing.T) {
	old, certificate := loopbackTLS(t)
	old.MinVersion, old.MaxVersion = tls.VersionTLS10, tls.VersionTLS10
	for cause, config := range map[string]fl.NodeConfig{
		"127.0.0.1:99999 has no such port": {Server: "ws://127.0.0.1:99999"},
		"127.0.0.1:0 has no such port":     {Server: "127.0.0.1:0"},
		"leave out the user and password":  {Server: "wss://" + proxyLogin + "@" + offLimits(t)},
		"does not speak HTTP":              {Server: answering(t, nil, saying("SSH-2.0-OpenSSH_9.2\r\n"))},
		"protocol version not supported":   {Server: "wss://" + answering(t, old, func(conn net.Conn) { greetHTTP(conn) }), Certificate: certificate},
	} {
		n := decrypt(t, config)
		wantText(t, n.end(), cause)
		wantNoRetry(t, n)
		wantNoPassword(t, n)
	}
}
