// Package address reads where a server is, and the fingerprint that names it.
package address

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Default is where a node looks for a server that nobody has named.
const Default = "ws://127.0.0.1:8080"

// Parse reads a server's address. It takes http and https for ws and wss, and no scheme for ws.
func Parse(server string) (*url.URL, error) {
	text := strings.TrimSpace(server)
	if !strings.Contains(text, "://") {
		text = "ws://" + text
	}
	u, err := url.Parse(text)
	switch {
	case err == nil && u.User != nil, err != nil && strings.Contains(text, "@"):
		return nil, errors.New("the server's address is not a URL like wss://fl.example.org: leave out the user and password")
	case err != nil || u.Hostname() == "" || !slices.Contains([]string{"ws", "wss", "http", "https"}, u.Scheme):
		return nil, fmt.Errorf("server %q is not a URL like ws://127.0.0.1:8080 or wss://fl.example.org", server)
	}
	if err := CheckPort(u); err != nil {
		return nil, fmt.Errorf("server %w", err)
	}
	u.Scheme = strings.Replace(u.Scheme, "http", "ws", 1)
	return u, nil
}

// CheckPort refuses a port that cannot be dialled.
func CheckPort(u *url.URL) error {
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return fmt.Errorf("%s has no such port: use 1 to 65535", u.Host)
	}
	return nil
}

// IsLoopback reports whether host can only mean this machine.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}
