package charter

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/nfsa-fl/nfsa/internal/scalar"
)

// A Breach is the error for a broken term. It holds nothing private, so a node may tell the server.
type Breach struct {
	Term   string // as the file names it, such as "committee.threshold"
	Detail string
}

func (b Breach) Error() string {
	return fmt.Sprintf("it breaks the charter's term %q: %s", b.Term, b.Detail)
}

func breach(term, format string, args ...any) error {
	return Breach{term, fmt.Sprintf(format, args...)}
}

// show writes a value that need not be trusted, and keeps 1 apart from 1.0.
func show(value any) string {
	switch v := value.(type) {
	case string:
		return fmt.Sprintf("%.200q", v)
	case float64:
		return scalar.Float(v)
	}
	return printable(fmt.Sprint(value))
}

func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, fmt.Sprintf("%.200s", text))
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
