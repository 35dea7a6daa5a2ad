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
