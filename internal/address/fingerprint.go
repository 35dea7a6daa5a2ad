package address

import (
	"regexp"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

// fingerprintLabel matches what the server and openssl print before the digits.
var fingerprintLabel = regexp.MustCompile(`^((certificate\s+)?sha256:|sha256 fingerprint=)`)

// FingerprintDigits returns what follows the label of a certificate's fingerprint as people paste
// it, in lower case and without colons or spaces. It does not check that those are digits.
func FingerprintDigits(typed string) (digits string, labelled bool) {
	typed = strings.ToLower(typedpath.Unquote(typed))
	label := fingerprintLabel.FindString(typed)
	return strings.Join(strings.Fields(strings.ReplaceAll(typed[len(label):], ":", "")), ""), label != ""
}
