package datasets_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

const remark = "Copied on Monday from the shared drive.\n"

func (f folder) under(dir string) folder {
	return f.each(func(name string) string { return dir + "/" + name }, same)
}

func TestDescriptiveFilesNeverWin(t *testing.T) {
	for format, clean := range everyFormat {
		want := clean.load(t, datasets.Options{})
		for _, name := range []string{
			"notes.txt", "Notes (1).TXT", "labels.txt", "class_names.txt", "README_first.txt", "SHA256SUMS.txt", "requirements-dev.txt",
			"New Text Document.txt", "docs/notes.txt", "data/info.txt", "train/notes.txt", "test/notes.txt", "dataset_info.json",
		} {
			stray := folder{name: remark}
			if strings.HasSuffix(name, ".json") {
				stray[name] = `{"num_samples": 700, "users": 3}`
			}
			for place, data := range map[string]folder{"beside": clean, "above": clean.under("femnist")} {
				t.Run(format+"/"+place+"/"+name, func(t *testing.T) {
					got := data.with(stray).load(t, datasets.Options{})
					wantSameData(t, got, want)
					top, _, _ := strings.Cut(name, "/")
					wantNote(t, got, `"`+top)
				})
			}
		}
	}
}

func TestUnclearFoldersAreRefused(t *testing.T) {
	picture := strings.Repeat("\x89PNG", 100)
	sample := leaf(map[string]user{"cy": onWhite(writers[2].Train)})
	for _, c := range []struct {
		stray, content string
		data           folder
		cause          string
	}{
		{"from-bob.txt", remark, leafImages.under("femnist"), "femnist"},
		{"from-bob.txt", remark, textFiles.under("plays"), "plays"},
		{"train/from-bob.txt", remark, idxFiles, "-ubyte"},
		{"data/from-bob.txt", remark, textFiles, "child.txt"},
		{"notes.txt", strings.Repeat(remark, 500), idxFiles.under("mnist"), "mnist"},
		{"notes.txt", remark, idxFiles.under("a/b/c/d"), "-ubyte"},
		{"sample.json", sample, leafImages.under("femnist"), "femnist"},
		{"test/sample.json", sample, leafImages.under("femnist"), "femnist"},
		{"notes.txt", remark, folder{"a.csv": "1,2"}, "CSV files cannot be read"},
		{"notes.txt", remark, folder{"femnist.tar.gz": "x"}, "unpack it"},
		{"labels.txt", remark, folder{"data_batch_1": "\x80\x02}"}, "binary version"},
		{"train/which.txt", remark, folder{"train/cats/1.png": picture}, "PNG files cannot be read"},
		{"which.txt", strings.Repeat(remark, 500), folder{"x.npy": strings.Repeat(picture, 600)}, "NPY files"},
	} {
		stray := folder{c.stray: c.content}
		stray.load(t, datasets.Options{}) // by itself it passes for data
		_, err := datasets.Load(c.data.with(stray).write(t), datasets.Options{})
		wantError(t, err, "unclear", filepath.Base(c.stray), c.cause)
	}
}

func TestRealTextIsNotTakenForAStray(t *testing.T) {
	long := strings.Repeat(speech, 200)
	for name, c := range map[string]struct {
		folder       folder
		shards, test int
	}{
		"only notes":          {folder{"notes.txt": speech}, 1, len(speech)/10 - 1},
		"notes and test.txt":  {folder{"notes.txt": speech, "test.txt": reply}, 1, len(reply) - 1},
		"long notes":          {folder{"train/notes.txt": long, "train/mail.txt": reply, "test/notes.txt": reply}, 2, len(reply) - 1},
		"beside its sources":  {folder{"cook.txt": long, "raw/all.txt": long + long, "all.zip": long}, 1, len(long)/10 - 1},
		"beside a small list": {folder{"cook.txt": speech, "cast.csv": "cook,1"}, 1, len(speech)/10 - 1},
	} {
		dir := c.folder.write(t)
		_ = os.Symlink(".", filepath.Join(dir, "here")) // Windows may not allow it
		d, err := datasets.Load(dir, datasets.Options{})
		must(t, err)
		test := 0
		for _, shard := range d.Shards {
			test += shard.Test.Len()
		}
		if len(d.Shards) != c.shards || test != c.test {
			t.Errorf("%s: got %d shards with %d test samples, want %d with %d", name, len(d.Shards), test, c.shards, c.test)
		}
	}
	wantNote(t, folder{"notes.txt": speech}.load(t, datasets.Options{}), `may just describe a data set: "notes.txt"`)

	dir := folder{"cook.txt": long}.write(t)
	want, err := datasets.Load(dir, datasets.Options{})
	must(t, err)
	_, err = want.WriteSites(filepath.Join(dir, "sites"))
	must(t, err)
	got, err := datasets.Load(dir, datasets.Options{})
	must(t, err)
	wantSameData(t, got, want)
}

func TestDescribeHasTheNotes(t *testing.T) {
	d, err := datasets.Describe(idxFiles.with(folder{"notes.txt": remark}).write(t), datasets.Options{})
	must(t, err)
	wantNote(t, d, `read as IDX, ignoring "notes.txt"`)
}
