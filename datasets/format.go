package datasets

import (
	"regexp"
	"strings"
)

// A format recognises its files and runs the first pass over them.
type format struct {
	name   string
	claims func(entry) bool
	// heldOut finds "test", "valid" or the like in the name of a file that lies
	// beside training files.
	heldOut *regexp.Regexp
	survey  func([]entry, codePage) (*catalog, error)
}

const heldOutWords = `(test|testing|t10k|val|valid|validation)`

var (
	heldOutWord = regexp.MustCompile(`(?:^|[^a-z])` + heldOutWords + `(?:[^a-z]|$)`)
	// A text file's name is a client's, which may contain any word.
	heldOutText = regexp.MustCompile(`^` + heldOutWords + `\.txt$`)
)

// formats are in order of precedence: CIFAR-10 comes with a text file.
var formats = []*format{
	siteFormat,
	{"CIFAR-10 binary", isCIFAR, heldOutWord, surveyCIFAR},
	{"IDX", isIDX, heldOutWord, surveyIDX},
	leafFormat,
	textFormat,
}

var (
	siteFormat = &format{"site folder", isManifest, nil, surveySites}
	leafFormat = &format{"LEAF JSON", isLEAF, heldOutWord, surveyLEAF}
	textFormat = &format{"text files", isText, heldOutText, surveyText}
)

// markTestFiles goes by names. Validation files are the test set if there is no
// other, and are never trained on.
func (f *finding) markTestFiles() {
	if f.format == nil || f.format.heldOut == nil {
		return
	}
	var train, test, validation []entry
	for _, e := range f.entries {
		match := f.format.heldOut.FindStringSubmatch(e.name())
		switch e.test = match != nil; {
		case !e.test:
			train = append(train, e)
		case strings.HasPrefix(match[1], "val"):
			validation = append(validation, e)
		default:
			test = append(test, e)
		}
	}
	if len(test) == 0 {
		test, validation = validation, nil
	}
	f.entries, f.ignored = append(train, test...), append(f.ignored, paths(validation)...)
}

// recognise keeps the files of the first format that claims any.
func (f finder) recognise(files []entry) finding {
	for _, format := range formats {
		found := finding{format: format}
		for _, e := range files {
			switch {
			case format.claims(e) && (f.descriptive || !describes(e, files)):
				found.entries = append(found.entries, e)
			case format != siteFormat || !isSiteData(e):
				found.ignored = append(found.ignored, e.path)
			}
		}
		if len(found.entries) > 0 {
			return found
		}
	}
	return finding{ignored: paths(files)}
}
