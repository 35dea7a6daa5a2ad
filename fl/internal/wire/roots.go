package wire

import (
	"crypto/x509"
	"os"
	"path/filepath"
)

// trustedRoots returns the system's CAs with those that SSL_CERT_FILE and SSL_CERT_DIR name now, or
// nil for the system's alone. crypto/x509 reads these once in a process, and only on some systems.
func trustedRoots() *x509.CertPool {
	files := filepath.SplitList(os.Getenv("SSL_CERT_FILE"))
	for _, dir := range filepath.SplitList(os.Getenv("SSL_CERT_DIR")) {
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
		certificates, _ := readCertificates(file) // other programs share these variables, and pass over a bad file too
		for _, c := range certificates {
			roots.AddCert(c)
		}
	}
	return roots
}
