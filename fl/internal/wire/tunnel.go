package wire

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"

	socks "golang.org/x/net/proxy"
)

// tunnel asks the proxy at the other end of conn for a connection to address. Its errors quote
// nothing that the proxy says, which could repeat the password.
func (p *proxy) tunnel(ctx context.Context, conn net.Conn, address string) (net.Conn, error) {
	deadline, _ := ctx.Deadline()
	if err := conn.SetDeadline(deadline); err != nil {
		return nil, err
	}
	switch p.scheme {
	case "http":
		return conn, p.askHTTP(conn, address)
	case "https":
		secure := tls.Client(conn, &tls.Config{ServerName: p.host, RootCAs: trustedRoots()})
		if err := secure.HandshakeContext(ctx); err != nil {
			return nil, explainProxyTLS(err)
		}
		return secure, p.askHTTP(secure, address)
	}
	return conn, p.askSOCKS(conn, address)
}

func explainProxyTLS(err error) error {
	if unverified, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return Refuse(fmt.Errorf("its certificate is not trusted: %w: %s", unverified.Err, orMendRoots("name its CA's file in SSL_CERT_FILE")))
	}
	if errors.As(err, new(tls.RecordHeaderError)) {
		return Refuse(errors.New("it does not speak TLS: start its URL with http://"))
	}
	return err
}

func (p *proxy) askHTTP(conn net.Conn, address string) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{}}
	if p.user != nil {
		password, _ := p.user.Password()
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(p.user.Username()+":"+password)))
	}
	if err := request.Write(conn); err != nil {
		return err
	}
	// The buffer takes nothing of the server's, which does not speak first.
	response, err := http.ReadResponse(bufio.NewReader(conn), request)
	switch {
	case isBroken(err):
		return fmt.Errorf("it gave no answer: %w", err)
	case err != nil:
		return WrongAddress{errors.New("its answer is not HTTP: check its port, and whether its URL should start with https:// or socks5://")}
	case response.StatusCode/100 == 2:
		return nil
	}
	err = fmt.Errorf("it answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	if response.StatusCode == http.StatusProxyAuthRequired {
		err = fmt.Errorf("%w: check the USER:PASSWORD@ before its host", err)
	}
	return byStatus(response.StatusCode, err)
}

// socksRefusal matches what x/net, which has no error values, says of a proxy that will not serve this node.
var socksRefusal = regexp.MustCompile(`authentication|username/password|protocol version|not allowed|not supported`)

// askSOCKS leaves it to the proxy to look the server's name up.
func (p *proxy) askSOCKS(conn net.Conn, address string) error {
	var auth *socks.Auth
	if p.user != nil {
		password, _ := p.user.Password()
		auth = &socks.Auth{User: p.user.Username(), Password: password}
	}
	dialer, err := socks.SOCKS5("tcp", p.address, auth, dialed{conn})
	if err == nil {
		_, err = dialer.Dial("tcp", address)
	}
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		if err = fmt.Errorf("SOCKS5: %w", failed.Err); socksRefusal.MatchString(err.Error()) {
			return WrongAddress{err}
		}
	}
	return err
}

// dialed is a dialer whose connection is open already.
type dialed struct{ conn net.Conn }

func (d dialed) Dial(_, _ string) (net.Conn, error) { return d.conn, nil }

// isBroken tells a connection that failed from an answer that is nonsense.
func isBroken(err error) bool {
	return errors.As(err, new(*net.OpError)) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}
