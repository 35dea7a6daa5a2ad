package host

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

// The files of a generated certificate, in the run's folder.
const (
	certificateFile = "certificate.pem"
	keyFile         = "certificate.key"
)

const maxPEMSize = 1 << 20

// A Certificate is a certificate with its key.
type Certificate struct {
	pair tls.Certificate
	dir  string // where a new one is still to be saved
}

// LoadCertificate reads a certificate, or a chain that starts with it, and its key from PEM files.
func LoadCertificate(chainPath, keyPath string) (*Certificate, error) {
	chain, err := readPEM(chainPath)
	if err != nil {
		return nil, fmt.Errorf("certificate: %w", err)
	}
	key, err := readPEM(keyPath)
	if err != nil {
		return nil, fmt.Errorf("certificate's key: %w", err)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil && encryptedKey.Match(key) {
		return nil, fmt.Errorf("the certificate's key %s has a passphrase: remove it with openssl pkey", keyPath)
	} else if err != nil {
		return nil, fmt.Errorf("certificate %s with key %s: %w", chainPath, keyPath, err)
	}
	return &Certificate{pair: pair}, nil
}

var encryptedKey = regexp.MustCompile(`BEGIN ENCRYPTED |Proc-Type: 4,ENCRYPTED`)

// readPEM returns a file in the strict form that crypto/tls reads.
func readPEM(path string) (text []byte, err error) {
	blocks, err := textfile.ReadPEM(path, maxPEMSize)
	for _, block := range blocks {
		text = append(text, pem.EncodeToMemory(block)...)
	}
	return text, err
}

// HasCertificate reports whether [RunCertificate] would read one, and not make one.
func HasCertificate(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, certificateFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// RunCertificate returns the certificate in a run's folder, or a new one if it has none. It writes nothing:
// call [Certificate.Save] once the folder is known to be this server's.
func RunCertificate(dir string) (*Certificate, error) {
	if HasCertificate(dir) {
		return LoadCertificate(filepath.Join(dir, certificateFile), filepath.Join(dir, keyFile))
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "fl-server"},
		NotBefore:   time.Now().AddDate(0, 0, -1), // for sites whose clocks are behind
		NotAfter:    time.Now().AddDate(10, 0, 0),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	if err != nil {
		return nil, err
	}
	return &Certificate{pair: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, dir: dir}, nil
}

// Save keeps a new certificate in its run's folder, and does nothing for one that was loaded.
func (c *Certificate) Save() error {
	if c.dir == "" {
		return nil
	}
	key, err := x509.MarshalPKCS8PrivateKey(c.pair.PrivateKey)
	if err != nil {
		return err
	}
	// The key goes first: a certificate's file then always has its key beside it.
	if err := writeKey(filepath.Join(c.dir, keyFile), key); err != nil {
		return fmt.Errorf("saving the certificate's key: %w", err)
	}
	block := &pem.Block{Type: "CERTIFICATE", Bytes: c.pair.Certificate[0]}
	return atomicfile.Write(filepath.Join(c.dir, certificateFile), atomicfile.Pieces(pem.EncodeToMemory(block)))
}

// writeKey replaces path atomically, with a file that only its owner can ever read.
func writeKey(path string, der []byte) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".certificate-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	err = errors.Join(pem.Encode(file, &pem.Block{Type: "PRIVATE KEY", Bytes: der}), file.Sync(), file.Close())
	if err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// Fingerprint returns what nodes pin: "sha256:" and the certificate's hash in hexadecimal.
func (c *Certificate) Fingerprint() string {
	return fl.Fingerprint(c.pair.Certificate[0])
}

// Config returns a server's TLS settings.
func (c *Certificate) Config() *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{c.pair}}
}
