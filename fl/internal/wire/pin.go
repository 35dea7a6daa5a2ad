package wire

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/address"
	"github.com/nfsa-fl/nfsa/internal/textfile"
	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

const (
	fingerprintPrefix  = "sha256:"
	maxCertificateFile = 4 << 20
)

// Fingerprint returns the text by which nodes pin a DER certificate.
func Fingerprint(certificate []byte) string {
	sum := sha256.Sum256(certificate)
	return fingerprintPrefix + hex.EncodeToString(sum[:])
}

// Pin returns the TLS settings that accept only certificate from host. It is a fingerprint, or
// the path of a PEM file. A pinned certificate is accepted under any name and date; one that a
// CA in the file has signed must be valid for host.
func Pin(certificate, host string) (*tls.Config, error) {
	var pinned []string
	roots := x509.NewCertPool()
	if digits, labelled := address.FingerprintDigits(certificate); labelled {
		sum, err := hex.DecodeString(digits)
		if err != nil || len(sum) != sha256.Size {
			return nil, fmt.Errorf("certificate fingerprint %q must be %q and 64 hexadecimal digits", certificate, fingerprintPrefix)
		}
		pinned = append(pinned, fingerprintPrefix+hex.EncodeToString(sum))
	} else {
		certificates, err := readCertificates(certificate)
		if err != nil {
			return nil, fmt.Errorf("certificate (a PEM file, or a fingerprint that starts with %q): %w", fingerprintPrefix, err)
		}
		for _, c := range certificates {
			pinned = append(pinned, Fingerprint(c.Raw))
			roots.AddCert(c)
		}
	}

	verify := func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0] // never empty on a client
		if slices.Contains(pinned, Fingerprint(leaf.Raw)) {
			return nil
		}
		intermediates := x509.NewCertPool()
		for _, c := range state.PeerCertificates[1:] {
			intermediates.AddCert(c)
		}
		if _, err := leaf.Verify(x509.VerifyOptions{DNSName: host, Roots: roots, Intermediates: intermediates}); err != nil {
			return Refuse(fmt.Errorf("wrong certificate: the server shows %s, which does not match %s: %w", Fingerprint(leaf.Raw), certificate, err))
		}
		return nil
	}
	// InsecureSkipVerify only takes away the built-in check, for which verify stands in.
	return &tls.Config{InsecureSkipVerify: true, VerifyConnection: verify}, nil
}

// readCertificates returns those that it can read, even with an error.
func readCertificates(text string) (certificates []*x509.Certificate, _ error) {
	path, err := typedpath.Resolve(text)
	if err != nil {
		return nil, err
	}
	blocks, err := textfile.ReadPEM(path, maxCertificateFile)
	for _, block := range blocks {
		if block.Type != "CERTIFICATE" {
			continue
		}
		if c, invalid := x509.ParseCertificate(block.Bytes); invalid == nil {
			certificates = append(certificates, c)
		} else if err == nil {
			err = fmt.Errorf("%s: %w", path, invalid)
		}
	}
	if err == nil && len(certificates) == 0 {
		err = fmt.Errorf("%s has no PEM block that starts with BEGIN CERTIFICATE", path)
	}
	return certificates, err
}
