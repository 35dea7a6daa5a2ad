package datasets

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

const minRun = 2 // a character, and one to predict from it

var textExtension = regexp.MustCompile(`(?i)\.txt(\.gz)?$`)

func isText(e entry) bool { return textExtension.MatchString(e.path) }

func surveyText(entries []entry, page codePage) (*catalog, error) {
	files, err := surveyEach(entries, func(e entry) (file, error) {
		// macOS decomposes the accents in names, which must not reorder the shards.
		owner := norm.NFC.String(textExtension.ReplaceAllString(filepath.Base(e.path), ""))
		p := &part{owner: owner, test: e.test}
		err := p.readText(e, page)
		p.count, p.runs = len(p.runs), nil
		return file{e, []*part{p}, func() error {
			if err := p.readText(e, page); err != nil || len(p.runs) == p.count {
				return err
			}
			return errChanged
		}}, err
	})
	return &catalog{schema: textSchema, files: files}, err
}

func (p *part) readText(e entry, page codePage) error {
	data, err := e.readAll(maxTextSize)
	if err != nil {
		return err
	}
	text, err := page.decode(data)
	if err != nil {
		return err
	}
	return p.setText([]string{trimLineEnds(text)})
}

// trimLineEnds removes what editors add or strip unasked: spaces at the end of a
// line, and blank lines at the end of the file.
func trimLineEnds(text string) string {
	var trimmed strings.Builder
	trimmed.Grow(len(text) + 1)
	for line := range strings.Lines(strings.TrimRightFunc(text, unicode.IsSpace)) {
		trimmed.WriteString(strings.TrimRightFunc(line, unicode.IsSpace))
		trimmed.WriteByte('\n')
	}
	return trimmed.String()
}

// setText encodes runs of text, and refuses a script that Vocabulary lacks.
func (p *part) setText(runs []string) error {
	var e encoder
	p.runs = nil
	for _, text := range runs {
		if run := e.encode(text); len(run) >= minRun {
			p.runs = append(p.runs, run)
		}
	}
	p.replaced = e.replaced
	if 2*e.lostLetters > e.letters {
		return fmt.Errorf("%d of its %d letters, such as %q, are outside the vocabulary, which is for the Latin alphabet", e.lostLetters, e.letters, e.example)
	}
	return nil
}

// indexOf maps ASCII to Vocabulary, with -1 for what it lacks.
var indexOf = func() (table [unicode.MaxASCII + 1]int8) {
	for c := range table {
		table[c] = int8(strings.IndexByte(Vocabulary, byte(c)))
	}
	return table
}()

func inVocabulary(r rune) bool { return r <= unicode.MaxASCII && indexOf[r] >= 0 }

// standIns undo what word processors do to plain text, and spell the letters
// that Unicode does not decompose.
var standIns = map[rune]string{
	'‘': "'", '’': "'", '‚': "'", '′': "'", '`': "'", '´': "'", 'ʼ': "'",
	'“': `"`, '”': `"`, '„': `"`, '«': `"`, '»': `"`,
	'‐': "-", '‑': "-", '–': "-", '−': "-", '—': "--",
	'\u0085': "\n", '\u2028': "\n", '\u2029': "\n",
	'ß': "ss", 'æ': "ae", 'Æ': "AE", 'œ': "oe", 'Œ': "OE", 'ø': "o", 'Ø': "O", 'ł': "l", 'Ł': "L", 'ı': "i",
}

// An encoder turns text into indexes, and counts what does not fit.
type encoder struct {
	replaced, letters, lostLetters int
	example                        rune // of the lost letters
}

func (e *encoder) encode(text string) []uint8 {
	run := make([]uint8, 0, len(text))
	for _, r := range text {
		if unicode.IsLetter(r) {
			e.letters++
		}
		if inVocabulary(r) {
			run = append(run, uint8(indexOf[r]))
			continue
		}
		e.replaced++
		for _, c := range e.standIn(r) {
			run = append(run, uint8(indexOf[c]))
		}
	}
	return slices.Clip(run)
}

// standIn returns the nearest text within Vocabulary.
func (e *encoder) standIn(r rune) string {
	if plain, ok := standIns[r]; ok {
		return plain
	}
	if unicode.In(r, unicode.Mn, unicode.Cf) { // an accent, or invisible
		return ""
	}
	plain := strings.Map(func(c rune) rune {
		if inVocabulary(c) {
			return c
		}
		return -1
	}, norm.NFKD.String(string(r)))
	if plain != "" {
		return plain
	}
	if unicode.IsLetter(r) {
		e.lostLetters, e.example = e.lostLetters+1, r
	}
	return " "
}

// cutTail holds out the last tenth of the text. No character is on both sides.
func cutTail(runs [][]uint8) (head, tail [][]uint8) {
	due := 0
	for _, run := range runs {
		due += len(run)
	}
	due /= holdOutShare
	whole := len(runs)
	for len(runs[whole-1]) <= due {
		whole--
		due -= len(runs[whole])
	}
	head, tail = runs[:whole], runs[whole:]
	last := head[whole-1]
	if cut := len(last) - due; due >= minRun && cut >= minRun {
		head = append(slices.Clone(head[:whole-1]), last[:cut:cut])
		tail = append([][]uint8{last[cut:]}, tail...)
	}
	return head, tail
}
