package wire

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"

	"golang.org/x/net/http/httpproxy"

	"github.com/nfsa-fl/nfsa/internal/address"
)

// proxyPorts has each kind of proxy that a node can use, with its usual port.
var proxyPorts = map[string]string{"http": "80", "https": "443", "socks5": "1080", "socks5h": "1080"}

// A proxy is what the environment puts between a node and its server.
type proxy struct {
	variable              string
	scheme, host, address string
	user                  *url.Userinfo // never to be printed
}

func (p *proxy) String() string {
	return fmt.Sprintf("the proxy %s://%s (%s)", p.scheme, p.address, p.variable)
}

// proxyFor returns the proxy for server, or nil. Unlike [net/http.ProxyFromEnvironment], it reads
// the environment each time, and does not go around a proxy that is misspelt.
func proxyFor(server *url.URL) (*proxy, error) {
	scheme := strings.Replace(server.Scheme, "ws", "http", 1)
	variable, value := getenv(scheme + "_proxy")
	_, exempt := getenv("no_proxy")
	const some = "proxy" // httpproxy only says whether server is exempt
	rule := httpproxy.Config{HTTPProxy: some, HTTPSProxy: some, NoProxy: exempt}
	if needed, err := rule.ProxyFunc()(&url.URL{Scheme: scheme, Host: server.Host}); value == "" || needed == nil {
		return nil, err
	}
	p, err := parseProxy(value)
	if err != nil {
		return nil, fmt.Errorf("the proxy in %s: %w", variable, err)
	}
	p.variable = variable
	return p, nil
}

// getenv tries name in upper case and then in lower. It drops the quotes that cmd.exe and Docker's
// --env-file leave on a value.
func getenv(name string) (variable, value string) {
	for _, variable = range []string{strings.ToUpper(name), name} {
		if value = strings.Trim(strings.TrimSpace(os.Getenv(variable)), `"'`); value != "" {
			break
		}
	}
	return variable, value
}

// parseProxy cuts the password off before anything can quote it. People do not escape theirs, so
// it runs to the last @, whatever else it holds.
func parseProxy(text string) (*proxy, error) {
	p := &proxy{scheme: "http"}
	if scheme, rest, ok := strings.Cut(text, "://"); ok && !strings.ContainsAny(scheme, ":@") {
		p.scheme, text = strings.ToLower(scheme), rest
	}
	if at := strings.LastIndexByte(text, '@'); at >= 0 {
		name, password, _ := strings.Cut(text[:at], ":")
		p.user, text = url.UserPassword(unescape(name), unescape(password)), text[at+1:]
	}
	u, err := url.Parse("//" + text)
	switch {
	case err != nil || u.Hostname() == "":
		return nil, errors.New("it is not a URL like http://proxy.example.org:3128 or http://USER:PASSWORD@proxy.example.org:3128")
	case proxyPorts[p.scheme] == "":
		return nil, fmt.Errorf("%.20s://%s is of a kind that nfsa cannot use: start it with http://, https://, socks5:// or socks5h://", Clean(p.scheme), u.Host)
	}
	p.host, p.address = u.Hostname(), net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), proxyPorts[p.scheme]))
	return p, address.CheckPort(u)
}

func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}
