package host

import (
	"crypto/x509"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/address"
	"github.com/nfsa-fl/nfsa/internal/textfile"
	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

// ReadPin returns a fingerprint as a charter has it, given one or the path of a PEM file, whose first
// certificate counts. authority says that this one could also be a CA's.
func ReadPin(typed string) (fingerprint string, authority bool, err error) {
	if digits, labelled := address.FingerprintDigits(typed); labelled {
		return "sha256:" + digits, false, nil
	}
	path, err := typedpath.Resolve(typed)
	if err != nil {
		return "", false, err
	}
	blocks, err := textfile.ReadPEM(path, maxPEMSize)
	if err != nil {
		return "", false, err
	}
	for _, block := range blocks {
		if block.Type == "CERTIFICATE" {
			certificate, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				return "", false, fmt.Errorf("%s: %w", path, err)
			}
			return fl.Fingerprint(certificate.Raw), certificate.IsCA, nil
		}
	}
	return "", false, fmt.Errorf("%s has no PEM block that starts with BEGIN CERTIFICATE", path)
}
