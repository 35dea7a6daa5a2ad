package datasets

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

// A codePage decodes text that is not Unicode. The zero value refuses it.
type codePage struct{ encoding.Encoding }

func findCodePage(name string) (codePage, error) {
	if name == "" {
		return codePage{}, nil
	}
	// Python's spellings, such as latin-1 and mac_roman, are in neither index.
	for _, spelling := range []string{name, strings.NewReplacer("-", "", "_", "", "roman", "").Replace(name)} {
		if e, err := htmlindex.Get(spelling); err == nil {
			return codePage{e}, nil
		}
		if e, err := ianaindex.IANA.Encoding(spelling); err == nil && e != nil {
			return codePage{e}, nil
		}
	}
	return codePage{}, fmt.Errorf("--encoding is %q: use a name such as windows-1252, iso-8859-15, macintosh or cp437", name)
}

// decode applies the code page only to what is not Unicode, so that a folder
// may mix the two.
func (c codePage) decode(data []byte) (string, error) {
	text, err := textfile.Decode(data)
	if !errors.Is(err, textfile.ErrNotUTF8) {
		return text, err
	}
	if data, err = c.rescue(data, err); err != nil {
		return "", err
	}
	return textfile.Decode(data)
}

// rescue converts data that failed as UTF-8 for the given reason.
func (c codePage) rescue(data []byte, reason error) ([]byte, error) {
	if c.Encoding == nil {
		return nil, fmt.Errorf("%w, or name its code page, as in --encoding windows-1252", reason)
	}
	return c.NewDecoder().Bytes(data)
}
