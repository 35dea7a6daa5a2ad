package datasets

import (
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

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
