package datasets

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var (
	// clutter is what systems and editors leave in any folder.
	clutter = regexp.MustCompile(`(?i)^(\..*|~\$.*|.*~|__MACOSX|lost\+found|thumbs\.db|desktop\.ini|.*:Zone\.Identifier)$`)
	// paperwork is what comes with a data set.
	paperwork = regexp.MustCompile(`(?i)^((readme|licen[cs]e|copying)(\..*)?|batches\.meta\.txt)$`)

	packed  = regexp.MustCompile(`\.(tar|tgz|zip|7z|bz2|xz|zst)$`)
	pickled = regexp.MustCompile(`^data_batch_\d+$`)
)

// A finding is a folder's data.
type finding struct {
	format  *format // nil if the folder has none
	entries []entry
	ignored []string // paths of everything else that the user may take for data

	inTrainFolder bool
	descriptive   bool // there is nothing to train on but files such as notes.txt
}

func (f finding) notes(dir string) (notes []string) {
	if len(f.ignored) > 0 {
		notes = append(notes, fmt.Sprintf("read as %s, ignoring %s", f.format.name, sampleOf(relative(dir, f.ignored))))
	}
	if f.descriptive {
		notes = append(notes, "the only data is text that may just describe a data set: "+sampleOf(relative(dir, paths(f.entries))))
	}
	return notes
}

func relative(dir string, paths []string) []string {
	names := slices.Clone(paths)
	for i, path := range names {
		if name, err := filepath.Rel(dir, path); err == nil {
			names[i] = name
		}
	}
	return names
}

// find locates the data at path: a file, a folder, or the one folder below it
// that has any.
func find(path string) (finding, error) {
	info, err := os.Stat(path)
	var found finding
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return found, fmt.Errorf("the data folder %q does not exist", path)
	case err != nil:
		return found, err
	case info.IsDir():
		found, err = findInFolder(path)
	case info.Mode().IsRegular():
		found = finder{descriptive: true}.recognise([]entry{{path: path}})
	}
	if err != nil || found.format != nil {
		return found, err
	}
	for _, other := range found.ignored {
		if err := explainUnread(other); err != nil {
			return found, err
		}
	}
	if info.IsDir() && len(found.ignored) > 0 {
		path += ", which has " + sampleOf(relative(path, found.ignored))
	}
	return found, fmt.Errorf(`no data in %s: expected LEAF .json files with "user_data", IDX files such as train-images-idx3-ubyte, `+
		"CIFAR-10's data_batch_1.bin, or one .txt file per client", path)
}

// explainUnread says what to do with a file that is one step from being data, or returns nil.
func explainUnread(path string) error {
	switch name := (entry{path: path}).name(); {
	case pickled.MatchString(name):
		return fmt.Errorf("%s is from CIFAR-10's Python version: download the binary version, cifar-10-binary.tar.gz", path)
	case packed.MatchString(name):
		return fmt.Errorf("%s is an archive: unpack it first", path)
	}
	return nil
}

// A finder searches folders for data.
type finder struct {
	descriptive bool // files such as notes.txt count as text
}

// findInFolder takes descriptive files only if there is nothing else to train on.
func findInFolder(dir string) (finding, error) {
	found, err := finder{}.search(dir, maxFolderDepth)
	trains := slices.ContainsFunc(found.entries, func(e entry) bool { return !e.test })
	if err == nil && (found.format == nil || found.format == textFormat && !trains) {
		strict := found
		found, err = finder{descriptive: true}.search(dir, maxFolderDepth)
		found.descriptive = !slices.Equal(found.entries, strict.entries)
	}
	if err != nil {
		return found, err
	}
	return found, found.checkRivals(dir)
}

func (f finder) search(dir string, depth int) (finding, error) {
	files, folders, err := list(dir)
	if err != nil {
		return finding{}, err
	}
	if found, err := f.searchTrainTest(files, folders); err != nil || found.format != nil {
		return found, err
	}
	here := f.recognise(files)
	// LEAF keeps its result in data, or data/all_data, beside its working files.
	if inner := named(folders, "data", "all_data"); inner != "" && depth > 0 && (here.format == nil || here.format == textFormat) {
		if found, err := f.search(inner, depth-1); err != nil || found.format != nil {
			others := slices.DeleteFunc(folders, func(folder string) bool { return folder == inner })
			found.ignored = slices.Concat(found.ignored, paths(files), others)
			return found, err
		}
	}
	if here.format != nil || depth == 0 {
		here.ignored = append(here.ignored, folders...)
		here.markTestFiles()
		return here, nil
	}

	var holders []string
	for _, folder := range folders {
		found, err := f.search(folder, depth-1)
		switch {
		case err != nil:
			return found, err
		case found.format == nil:
			here.ignored = slices.Concat(here.ignored, []string{folder}, found.ignored)
			continue
		}
		holders = append(holders, filepath.Base(folder))
		if here.format != nil && (here.format != siteFormat || found.format != siteFormat) {
			return found, fmt.Errorf("%s has data in more than one folder (%s): name one of them", dir, sampleOf(holders))
		}
		found.entries, found.ignored = append(here.entries, found.entries...), append(here.ignored, found.ignored...)
		here = found
	}
	return here, nil
}

// searchTrainTest reads the layout of a train folder beside a test folder.
func (f finder) searchTrainTest(beside []entry, folders []string) (finding, error) {
	train, test := named(folders, "train", "training"), named(folders, "test", "testing", "val", "valid", "validation")
	if train == "" && test == "" || train == "" && f.recognise(beside).format != nil {
		return finding{}, nil
	}
	var files []entry
	ignored := paths(beside)
	for _, folder := range folders {
		if folder != train && folder != test {
			ignored = append(ignored, folder)
			continue
		}
		inside, below, err := list(folder)
		if err != nil {
			return finding{}, err
		}
		for _, e := range inside {
			e.test = folder == test
			files = append(files, e)
		}
		ignored = append(ignored, below...)
	}
	found := f.recognise(files)
	found.inTrainFolder = train != ""
	found.ignored = append(found.ignored, ignored...)
	return found, nil
}

// list returns what dir holds, in order of name and through symbolic links. Of
// a file and its gzipped twin it returns the first.
func list(dir string) (files []entry, folders []string, err error) {
	items, err := os.ReadDir(dir)
	if err != nil {
		return nil, nil, err
	}
	seen := make(map[string]bool)
	for _, item := range items {
		name, path := item.Name(), filepath.Join(dir, item.Name())
		if clutter.MatchString(name) || paperwork.MatchString(name) {
			continue
		}
		// A broken link is listed, to fail by name if it turns out to be data.
		switch info, err := os.Stat(path); {
		case err == nil && info.IsDir():
			folders = append(folders, path)
		case (err != nil || info.Mode().IsRegular()) && !seen[strings.TrimSuffix(name, ".gz")]:
			files, seen[name] = append(files, entry{path: path}), true
		}
	}
	return files, folders, nil
}

// named returns the folder with the earliest of names, or "".
func named(folders []string, names ...string) string {
	for _, name := range names {
		for _, folder := range folders {
			if strings.EqualFold(filepath.Base(folder), name) {
				return folder
			}
		}
	}
	return ""
}

func paths(entries []entry) (all []string) {
	for _, e := range entries {
		all = append(all, e.path)
	}
	return all
}
