package wire

import (
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"

	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

// trustedRoots returns the system's CAs with those that SSL_CERT_FILE and SSL_CERT_DIR name now, or
// nil for the system's alone. crypto/x509 reads these once in a process, and only on some systems.
// Other programs share the variables and pass over a bad file, so this does too.
func trustedRoots() *x509.CertPool {
	var files []string
	if file := os.Getenv("SSL_CERT_FILE"); file != "" {
		files = append(files, file)
	}
	for _, dir := range filepath.SplitList(os.Getenv("SSL_CERT_DIR")) {
		dir, _ = typedpath.Resolve(dir)
		items, _ := os.ReadDir(dir)
		for _, item := range items {
			files = append(files, filepath.Join(dir, item.Name()))
		}
	}
	if len(files) == 0 {
		return nil
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	for _, file := range files {
		certificates, _ := readCertificates(file)
		for _, c := range certificates {
			roots.AddCert(c)
		}
	}
	return roots
}

// orMendRoots returns the advice for a certificate that is not trusted, unless a bad SSL_CERT_FILE
// is the likelier cause.
func orMendRoots(advice string) string {
	if file := os.Getenv("SSL_CERT_FILE"); file != "" {
		if _, err := readCertificates(file); err != nil {
			return fmt.Sprintf("check SSL_CERT_FILE: %v", err)
		}
	}
	return advice
}
