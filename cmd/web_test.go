//go:build unix

package cmd_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// authority DIR writes ca.pem, and the fullchain.pem and privkey.pem that it issues for 127.0.0.1
// through an intermediate, as public CAs do.
func authority(ts *testscript.TestScript, args []string) {
	var issuer *x509.Certificate
	var issuerKey *ecdsa.PrivateKey
	issue := func(name string, c *x509.Certificate) []byte {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		ts.Check(err)
		c.Subject, c.BasicConstraintsValid = pkix.Name{CommonName: name}, true
		c.NotBefore, c.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
		if issuer == nil {
			issuer, issuerKey = c, key
		}
		der, err := x509.CreateCertificate(rand.Reader, c, issuer, &key.PublicKey, issuerKey)
		ts.Check(err)
		issuer, issuerKey = c, key
		return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	}
	root := issue("root", &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign})
	intermediate := issue("intermediate", &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign})
	leaf := issue("server", &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}})
	key, err := x509.MarshalECPrivateKey(issuerKey)
	ts.Check(err)

	dir := ts.MkAbs(args[0])
	ts.Check(os.Mkdir(dir, 0o777))
	for name, data := range map[string][]byte{
		"ca.pem":        root,
		"fullchain.pem": slices.Concat(leaf, intermediate),
		"privkey.pem":   pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: key}),
	} {
		ts.Check(os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
}

// get URL prints a page, whose status must be 200.
func get(ts *testscript.TestScript, args []string) {
	response, err := (&http.Client{Timeout: patience}).Get(args[0])
	ts.Check(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		ts.Fatalf("the status is %s", response.Status)
	}
	_, err = io.Copy(ts.Stdout(), response.Body)
	ts.Check(err)
}
