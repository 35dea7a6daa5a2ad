package textfile

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"regexp"
	"strings"
)

var (
	pemComment = regexp.MustCompile(`(?m)^[ \t]*#.*$`)
	pemBegin   = regexp.MustCompile(`(?m)^["']?(-----BEGIN [A-Z0-9 ]+-----)`)
	pemEnd     = regexp.MustCompile(`-----END [A-Z0-9 ]+-----`)
	pemIndent  = regexp.MustCompile(`(?m)^[\s\p{Zs}` + byteOrderMark + dosEndOfFile + `]+|[\t\p{Zs}]+$`)
	blankLines = regexp.MustCompile(`\n+`)
)

// ReadPEM returns the blocks of a PEM file that may be indented, on one line, or joined from files
// without their last line ends. It also takes certificates in DER, as Windows exports them. If a
// block is damaged, it returns the others with the error, which quotes nothing from the file.
func ReadPEM(path string, limit int64) (blocks []*pem.Block, err error) {
	data, err := readBytes(path, limit)
	if err != nil {
		return nil, err
	}
	if certificates, err := x509.ParseCertificates(data); err == nil {
		for _, c := range certificates {
			blocks = append(blocks, &pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})
		}
		return blocks, nil
	}
	text, err := decodeJoined(data)
	switch {
	case err == nil:
	case strings.Contains(string(data), "-----BEGIN "): // only the text between blocks can be in a code page
		text = newlines.Replace(strings.ToValidUTF8(string(data), "?"))
	case data[0] == 0x30: // ASN.1
		return nil, fmt.Errorf("%s is a binary file, such as a .pfx or a DER key: convert it to PEM with openssl", path)
	default:
		return nil, fmt.Errorf("%s: %w", path, err)
	}

	text = pemComment.ReplaceAllString(text, "")
	text = pemEnd.ReplaceAllString(strings.ReplaceAll(text, `\n`, "\n"), "\n$0\n")
	text = pemBegin.ReplaceAllString(pemIndent.ReplaceAllString(text, ""), "$1\n")
	text = blankLines.ReplaceAllString(text, "\n")
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	if begun := len(pemBegin.FindAllStringIndex(text, -1)); begun > len(blocks) {
		return blocks, fmt.Errorf("%s: %d of its %d PEM blocks cannot be read: copy each again, from BEGIN to END", path, begun-len(blocks), begun)
	}
	return blocks, nil
}
