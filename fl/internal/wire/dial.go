package wire

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gorilla/websocket"
)

// HandshakeTimeout limits each step of opening a connection.
const HandshakeTimeout = 30 * time.Second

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

// WrongAddress is an HTTP answer that says that no server of ours is there. A proxy may also give
// one while the server behind it restarts.
type WrongAddress struct{ error }

// ParseURL reads a server's address. It takes http and https for ws and wss, and no scheme for ws.
func ParseURL(server string) (*url.URL, error) {
	text := strings.TrimSpace(server)
	if !strings.Contains(text, "://") {
		text = "ws://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.User != nil || !slices.Contains([]string{"ws", "wss", "http", "https"}, u.Scheme) {
		return nil, fmt.Errorf("server %q is not a URL like ws://127.0.0.1:8080 or wss://fl.example.org", server)
	}
	u.Scheme = strings.Replace(u.Scheme, "http", "ws", 1)
	return u, nil
}

// IsLoopback reports whether host can only mean this machine.
func IsLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}

// Dial opens a node's connection.
func Dial(ctx context.Context, server *url.URL, config *tls.Config) (*Conn, error) {
	// gorilla/websocket heeds ctx's deadline while it waits for the server's answer, but not its end.
	stop := func() bool { return false }
	defer func() { stop() }()
	dialer := websocket.Dialer{
		NetDialContext: func(dialing context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(dialing, network, address)
			if err == nil {
				stop = context.AfterFunc(ctx, func() { _ = conn.Close() })
			}
			return conn, err
		},
		Proxy:            http.ProxyFromEnvironment,
		TLSClientConfig:  config,
		HandshakeTimeout: HandshakeTimeout,
		Subprotocols:     []string{Subprotocol},
		WriteBufferSize:  128 << 10,
		WriteBufferPool:  &nodeBuffers,
	}
	ws, response, err := dialer.DialContext(ctx, server.String(), nil)
	var unverified *tls.CertificateVerificationError
	switch {
	case err == nil && ws.Subprotocol() != Subprotocol:
		_ = ws.Close()
		return nil, Refuse(fmt.Errorf("%s is a websocket, but does not speak %s", server, Subprotocol))
	case err == nil:
		return NewConn(ws, HandshakeTimeout), nil
	case errors.As(err, &unverified):
		return nil, Refuse(fmt.Errorf("wrong certificate: %w: if the server made its own, pin the fingerprint that it prints", unverified.Err))
	case errors.As(err, new(tls.RecordHeaderError)):
		return nil, Refuse(fmt.Errorf("%s does not speak TLS: use ws://, or give the server a certificate", server.Host))
	case response == nil:
		return nil, err
	}
	body, _ := io.ReadAll(response.Body)                                                                                // gorilla/websocket has kept at most 1 KiB of it
	if server.Scheme == "ws" && response.StatusCode == http.StatusBadRequest && bytes.Contains(body, []byte("HTTPS")) { // as Go and nginx put it
		return nil, Refuse(fmt.Errorf("%s speaks TLS: start its URL with wss://", server.Host))
	}
	err = fmt.Errorf("%s answered %s", server, Clean(response.Status))
	if len(body) > 0 && !strings.HasPrefix(response.Header.Get("Content-Type"), "text/html") { // a proxy's page adds nothing
		err = fmt.Errorf("%w: %s", err, strings.TrimSpace(Clean(string(body))))
	}
	if code := response.StatusCode; code < 500 && code != http.StatusRequestTimeout && code != http.StatusTooManyRequests {
		return nil, WrongAddress{err}
	}
	return nil, err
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
