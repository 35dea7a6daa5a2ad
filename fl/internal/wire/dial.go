package wire

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gorilla/websocket"
)

// HandshakeTimeout limits each step of opening a connection.
const HandshakeTimeout = 30 * time.Second

// maxOpening limits all that a node reads before its websocket is open: certificates and headers.
const maxOpening = 1 << 20

var errLongOpening = WrongAddress{fmt.Errorf("the answer is longer than the limit of %d KiB", maxOpening>>10)}

// Write buffers are pooled, so idle connections hold none. A node's is large because all that
// it sends is copied through it. A server's large writes go around the buffer.
var (
	nodeBuffers sync.Pool
	upgrader    = websocket.Upgrader{
		HandshakeTimeout: HandshakeTimeout,
		Subprotocols:     []string{Subprotocol},
		ReadBufferSize:   1 << 10,
		WriteBufferSize:  4 << 10,
		WriteBufferPool:  new(sync.Pool),
	}
)

// A Refusal is a failure that connecting again will not mend.
type Refusal struct{ error }

// Refuse marks err as a Refusal.
func Refuse(err error) error { return Refusal{err} }

func (r Refusal) Unwrap() error { return r.error }

// WrongAddress is an answer that says that no server of ours can be reached this way. A proxy may
// also give one while the server behind it restarts.
type WrongAddress struct{ error }

// Dial opens a node's connection, through the environment's proxy if it has one for server.
func Dial(ctx context.Context, server *url.URL, config *tls.Config) (*Conn, error) {
	via, err := proxyFor(server)
	if err != nil {
		return nil, Refuse(err)
	}
	if config == nil && server.Scheme == "wss" {
		config = &tls.Config{RootCAs: trustedRoots()}
	}
	conn, err := dial(ctx, server, config, via)
	if err != nil && via != nil {
		return nil, fmt.Errorf("through %s: %w", via, err)
	}
	return conn, err
}

func dial(ctx context.Context, server *url.URL, config *tls.Config, via *proxy) (*Conn, error) {
	// gorilla/websocket heeds ctx's deadline while it waits for the server's answer, but not its end.
	stop := func() bool { return false }
	defer func() { stop() }()
	raw := &opening{left: maxOpening}
	dialer := websocket.Dialer{
		NetDialContext: func(dialing context.Context, network, address string) (conn net.Conn, err error) {
			hop := address
			if via != nil {
				hop = via.address
			}
			if raw.Conn, err = new(net.Dialer).DialContext(dialing, network, hop); err != nil {
				return nil, err
			}
			if stop = context.AfterFunc(ctx, func() { _ = raw.Close() }); via == nil {
				return raw, nil
			}
			if conn, err = via.tunnel(dialing, raw, address); err != nil {
				_ = raw.Close()
			}
			return conn, err
		},
		TLSClientConfig:  config,
		HandshakeTimeout: HandshakeTimeout,
		Subprotocols:     []string{Subprotocol},
		WriteBufferSize:  128 << 10,
		WriteBufferPool:  &nodeBuffers,
	}
	ws, response, err := dialer.DialContext(ctx, server.String(), nil)
	switch {
	case err != nil && raw.left <= 0: // net/http would call the line that was cut off malformed
		return nil, errLongOpening
	case err != nil && response != nil:
		return nil, explainAnswer(server, response)
	case err != nil:
		return nil, explainFailure(server, err)
	case ws.Subprotocol() != Subprotocol:
		_ = ws.Close()
		return nil, Refuse(fmt.Errorf("%s is a websocket, but does not speak %s", server, Subprotocol))
	}
	raw.left = math.MaxInt64
	return NewConn(ws, HandshakeTimeout), nil
}

// An opening is a connection that may bring only so many bytes, since net/http reads a header of any length.
type opening struct {
	net.Conn
	left int64
}

func (o *opening) Read(p []byte) (int, error) {
	if o.left <= 0 {
		return 0, errLongOpening
	}
	n, err := o.Conn.Read(p)
	o.left -= int64(n)
	return n, err
}

func explainFailure(server *url.URL, err error) error {
	var unverified *tls.CertificateVerificationError
	switch {
	case errors.As(err, &unverified):
		return Refuse(fmt.Errorf("wrong certificate: %w: %s", unverified.Err, orMendRoots("if the server made its own, pin the fingerprint that it prints")))
	case errors.As(err, new(tls.RecordHeaderError)):
		return Refuse(fmt.Errorf("%s does not speak TLS: use ws://, or give the server a certificate", server.Host))
	case errors.As(err, new(*net.AddrError)):
		return Refuse(err)
	case strings.HasPrefix(err.Error(), "malformed "): // net/http has no value for it
		return WrongAddress{fmt.Errorf("%s does not speak HTTP: check the port", server.Host)}
	case tlsRefusal.MatchString(err.Error()):
		return WrongAddress{err}
	}
	return err
}

// tlsRefusal matches the alerts of a peer that will never agree with this node. crypto/tls keeps their type to itself.
var tlsRefusal = regexp.MustCompile(`remote error: tls: (protocol version not supported|handshake failure|certificate required)`)

func explainAnswer(server *url.URL, response *http.Response) error {
	// gorilla/websocket has kept at most 1 KiB of the body. Go and nginx both name HTTPS in theirs.
	body, _ := io.ReadAll(response.Body)
	if server.Scheme == "ws" && response.StatusCode == http.StatusBadRequest && bytes.Contains(body, []byte("HTTPS")) {
		return Refuse(fmt.Errorf("%s speaks TLS: start its URL with wss://", server.Host))
	}
	err := fmt.Errorf("%s answered %s", server, Clean(response.Status))
	if len(body) > 0 && !strings.HasPrefix(response.Header.Get("Content-Type"), "text/html") { // a proxy's page adds nothing
		err = fmt.Errorf("%w: %s", err, strings.TrimSpace(Clean(string(body))))
	}
	return byStatus(response.StatusCode, err)
}

// byStatus marks err as a WrongAddress, unless the HTTP status says to try again.
func byStatus(code int, err error) error {
	if code < 500 && code != http.StatusRequestTimeout && code != http.StatusTooManyRequests ||
		code == http.StatusNotImplemented || code == http.StatusHTTPVersionNotSupported {
		return WrongAddress{err}
	}
	return err
}

// Accept opens the server's side of a connection. On an error it has answered the request.
func Accept(w http.ResponseWriter, r *http.Request, handshake time.Duration) (*Conn, error) {
	if !websocket.IsWebSocketUpgrade(r) {
		http.Error(w, "This is an nfsa server: connect with fl-client. A proxy must pass the Upgrade and Connection headers on.", http.StatusUpgradeRequired)
		return nil, errors.New("the request is not for a websocket")
	}
	if offered := websocket.Subprotocols(r); !slices.Contains(offered, Subprotocol) {
		err := fmt.Errorf("wrong version: this server speaks %s, and the node offers [%s]", Subprotocol, Clean(strings.Join(offered, " ")))
		http.Error(w, err.Error(), http.StatusBadRequest)
		return nil, err
	}
	ws, err := upgrader.Upgrade(w, r, nil)
	if err != nil {
		return nil, err
	}
	return NewConn(ws, handshake), nil
}
