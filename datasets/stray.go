package datasets

import (
	"fmt"
	"iter"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Any .txt file reads as text, and a sample of a LEAF set as LEAF, so only names and sizes tell a
// stray file from data.
const (
	maxStraySize = 16 << 10
	// What is larger than that is doubted only beside this many times as much, since a corpus often
	// lies beside its sources.
	strayRatio = 10
	maxWeighed = 20_000 // files and folders looked at for other data
)

var (
	descriptiveName = regexp.MustCompile(`^((data(set)?|class|label|file)[ _.-]?)?(` +
		`notes?|about|info(rmation)?|descriptions?|details|summary|overview|instructions|todo|comments|` +
		`labels?|class(es)?|names|categories|mapping|vocab(ulary)?|list|index|manifest|contents|meta(data)?|stats|statistics|` +
		`sources?|urls?|links?|origin|citations?|credits|authors|acknowledge?ments|notice|terms|copyright|` +
		`change(s|log)|version|log|output|(md5|sha\d*|check)(sums?)?|new text document|untitled|` +
		`(read[ _-]?me|licen[cs]e|requirements)([ _.-].*)?` +
		`)( ?\(\d+\)|( -)? copy)?\.txt$`)

	// unreadable matches data in the formats that this package does not read.
	unreadable = regexp.MustCompile(`\.(png|jpe?g|bmp|gif|tiff?|webp|p[gp]m|dcm|nii|wav|flac|mp3|csv|tsv|xlsx?|jsonl|ndjson|` +
		`parquet|arrow|feather|tfrecords?|np[yz]|h5|hdf5|mat|pt|pkl|pickle|bin)$`)
)

// describes reports whether e looks like a note on the data in a folder of the given files.
func describes(e entry, files []entry) bool {
	return descriptiveName.MatchString(e.name()) && !slices.ContainsFunc(files, func(twin entry) bool {
		return twin.name() == e.name() && twin.size() > maxStraySize // as in train/ and test/
	})
}

// checkRivals refuses a finding that could be stray files, because dir holds more of other data.
func (f finding) checkRivals(dir string) error {
	if f.format != textFormat && (f.format != leafFormat || f.inTrainFolder) {
		return nil
	}
	taken := make(map[string]bool)
	var size int64
	for _, e := range f.entries {
		taken[e.path], size = true, size+e.size()
	}
	// Firm data is that which no stray file can be taken for.
	roomForFirm, roomForAny := size, size
	switch {
	case f.descriptive:
		roomForFirm, roomForAny = 0, 0
	case size <= maxStraySize:
	case f.format == textFormat:
		roomForAny *= strayRatio
	default:
		roomForFirm, roomForAny = size*strayRatio, size*strayRatio
	}
	for e := range below(dir) {
		switch name := e.name(); {
		case taken[e.path]:
			continue
		case isSiteData(e), isCIFAR(e), isIDX(e), isLEAF(e):
			roomForFirm -= e.size()
		case isText(e):
		case f.format != textFormat, !unreadable.MatchString(name) && !packed.MatchString(name) && !pickled.MatchString(name):
			continue
		}
		if roomForAny -= e.size(); min(roomForFirm, roomForAny) < 0 {
			return f.unclear(dir, e)
		}
	}
	return nil
}

func (f finding) unclear(dir string, rival entry) error {
	advice := "name the file or folder that is the data, or move the other away"
	if err := explainUnread(rival.path); err != nil {
		advice = fmt.Sprintf("%v, or if the text is the data, move the rest away", err)
	} else if name := rival.name(); unreadable.MatchString(name) && !isCIFAR(rival) {
		advice = fmt.Sprintf("%s files cannot be read, so convert them to LEAF JSON, IDX or text, or if the text is the data, move them away",
			strings.ToUpper(filepath.Ext(name)[1:]))
	}
	return fmt.Errorf("it is unclear what the data in %s is: beside %s there is more, such as %s: %s",
		dir, sampleOf(relative(dir, paths(f.entries))), sampleOf(relative(dir, []string{rival.path})), advice)
}

// below yields the files under dir, the nearest first. It passes over what cannot be listed.
func below(dir string) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		visited := make(map[string]bool)
		for queue, seen := []string{dir}, 0; len(queue) > 0 && seen < maxWeighed; queue = queue[1:] {
			absolute, _ := filepath.Abs(queue[0])
			target, err := filepath.EvalSymlinks(absolute)
			if err != nil || visited[target] {
				continue
			}
			visited[target] = true
			files, folders, _ := list(queue[0])
			for _, e := range files {
				if !yield(e) {
					return
				}
			}
			queue, seen = append(queue, folders...), seen+len(files)+1
		}
	}
}
