package charter

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	version    = 1 // of the file, the ledger and the messages
	versionKey = "nfsa-charter"

	// MaxSize is the most bytes of a charter's file: enough for the largest roster, in UTF-16.
	MaxSize = 32 << 20
)

const preamble = `# The terms of one study. "fl-client charter FILE" or "nfsa charter FILE" says what they mean, and
# prints the fingerprint that all sites should compare. Comments do not count in it.
`

// comments go above the tables.
var comments = map[string]string{
	"[privacy]":         "The most that the study may reveal. Each site holds the server to it.",
	"[privacy.metrics]": "The only metrics that leave a site, and their ranges.",
	"[noise]":           "The noise that keeps to the budget. It follows from the other terms.",
	"[verify]":          "The committee checks each step. These are the most rounds that may fail, and steps that a tensor may miss.",
	"[server]":          "The only server that nodes dial.",
	"[model]":           "The model of round 1, and the shapes that it keeps.",
	"[committee]":       "Who unmasks sums. The last two numbers follow from the others.",
	"[aggregation]":     "How updates are summed.",
	"[config]":          "What every trainer is told.",
	"[plan]":            "What the server says that it will do. No site can check this.",
	"[clients]":         "The roster.",
}

var emptyTable = regexp.MustCompile(`(?m)^\[\w+\]\n(\n|\z)`)

// A file is the whole of a charter's text.
type file struct {
	Version int `toml:"nfsa-charter"`
	Terms
}

func (t Terms) text() (string, error) {
	var encoded strings.Builder
	encoder := toml.NewEncoder(&encoded)
	encoder.Indent = ""
	if err := encoder.Encode(file{version, t}); err != nil {
		return "", err
	}
	var text strings.Builder
	text.WriteString(preamble)
	for line := range strings.Lines(emptyTable.ReplaceAllString(encoded.String(), "")) {
		comment := comments[strings.TrimSpace(line)]
		if line == "[plan]\n" && t.Verify != nil {
			comment = "What the server does. The committee holds it to the strategy, its options and the buffers."
		}
		if comment != "" {
			text.WriteString("# " + comment + "\n")
		}
		text.WriteString(line)
	}
	if text.Len() > MaxSize/2 {
		return "", fmt.Errorf("the charter would have %d bytes, and the limit is %d", text.Len(), MaxSize/2)
	}
	return strings.TrimRight(text.String(), "\n") + "\n", nil
}

// Parse reads a charter's file, in UTF-8 or UTF-16 and with any line ends. The file need not be
// trusted. It must state every term, so that what a site reads in it is all that holds.
func Parse(data []byte) (*Charter, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("it is larger than the limit of %d bytes", MaxSize)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if !strings.Contains(text, versionKey) { // and quote none of it, since it may be a secret key
		return nil, errNoCharter
	}
	content, err := decodeContent(text)
	if err != nil {
		return nil, err
	}
	switch stated, ok := content[versionKey].(int64); {
	case !ok:
		return nil, fmt.Errorf("it does not start with the line %s = %d, so %w", versionKey, version, errNoCharter)
	case stated != version:
		return nil, fmt.Errorf("its version is %d, and this nfsa reads version %d: upgrade nfsa", stated, version)
	}
	var f file
	if _, err := toml.Decode(text, &f); err != nil {
		return nil, syntaxError(err)
	}
	if f.ID == "" {
		return nil, errors.New("it has no id")
	}
	c, err := New(f.Terms)
	if err != nil {
		return nil, err
	}
	if digestOf(content) == c.digest {
		return c, nil
	}
	understood, _ := decodeContent(c.text) // New has read it
	if widen(content, understood); digestOf(content) != c.digest {
		if want, ok := understood["noise"].(map[string]any); ok && !reflect.DeepEqual(content["noise"], want) {
			return nil, fmt.Errorf("its [noise] does not fit its budget and rounds, and must be %s", assignments(want))
		}
		return nil, difference("", content, understood)
	}
	return c, nil
}

var errNoCharter = errors.New("this is not a charter: make one with fl-server charter")

// decodeContent returns what a text says, less its empty tables and lists.
func decodeContent(text string) (content map[string]any, err error) {
	if err := checkDepth(text); err != nil {
		return nil, err
	}
	if _, err := toml.Decode(text, &content); err != nil {
		return nil, syntaxError(err)
	}
	prune(content)
	return content, nil
}

func prune(table map[string]any) {
	for key, value := range table {
		if inner, ok := value.(map[string]any); ok {
			prune(inner)
		}
		if v := reflect.ValueOf(value); (v.Kind() == reflect.Map || v.Kind() == reflect.Slice) && v.Len() == 0 {
			delete(table, key)
		}
	}
}

// widen reads an integer as a float where the term is one, as in "epsilon = 12".
func widen(stated, understood map[string]any) {
	for key, value := range stated {
		switch want := understood[key].(type) {
		case float64:
			if whole, ok := value.(int64); ok {
				stated[key] = float64(whole)
			}
		case map[string]any:
			inner, _ := value.(map[string]any)
			widen(inner, want)
		}
	}
}

// Outside its strings, no charter comes near these. The TOML library's time grows with the square
// of the nesting.
const (
	maxBrackets = 100
	maxDots     = 20 // on one line
)

// A string that is left open matches too, so that no part of a line is read twice.
var stringOrComment = regexp.MustCompile(`"""|'''|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*`)

func checkDepth(text string) error {
	brackets, number := 0, 0
	for line := range strings.Lines(text) {
		number++
		if slices.ContainsFunc(stringOrComment.FindAllString(line, -1), func(s string) bool { return s == `"""` || s == "'''" }) {
			return fmt.Errorf("line %d has a string in triple quotes, which could hide a term from its reader", number)
		}
		bare := stringOrComment.ReplaceAllString(line, "")
		if brackets += strings.Count(bare, "[") + strings.Count(bare, "{"); brackets > maxBrackets || strings.Count(bare, ".") > maxDots {
			return fmt.Errorf("line %d has more tables and lists than a charter can", number)
		}
	}
	return nil
}

func syntaxError(err error) error {
	if bad, ok := errors.AsType[toml.ParseError](err); ok && bad.LastKey != "" {
		return fmt.Errorf("line %d, at %.140q: %s", bad.Position.Line, bad.LastKey, printable(bad.Message))
	}
	return errors.New(printable(strings.TrimPrefix(err.Error(), "toml: ")))
}

// difference names the first term that a file does not state as it is understood.
func difference(prefix string, stated, understood map[string]any) error {
	for _, key := range slices.Sorted(maps.Keys(stated)) {
		if _, known := understood[key]; !known {
			return fmt.Errorf("%.140q is no term that this nfsa knows, or has no effect: take it out, or upgrade nfsa", prefix+key)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(understood)) {
		have, want := stated[key], understood[key]
		inner, _ := have.(map[string]any)
		if table, ok := want.(map[string]any); ok {
			if !reflect.DeepEqual(inner, table) {
				return difference(prefix+key+".", inner, table)
			}
		} else if have == nil {
			return fmt.Errorf("%s%s is missing: by default it is %s", prefix, key, show(want))
		} else if !reflect.DeepEqual(have, want) {
			return fmt.Errorf("%s%s is %s, and must be %s", prefix, key, show(have), show(want))
		}
	}
	return errors.New("it does not state its terms as fl-server charter does")
}
