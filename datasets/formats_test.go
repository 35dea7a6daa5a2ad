package datasets_test

import (
	"bytes"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

func TestLEAFImages(t *testing.T) {
	d := leafImages.load(t, datasets.Options{})
	wantSameData(t, d, &datasets.Dataset{
		Schema: datasets.Schema{Kind: datasets.Images, Channels: 1, Height: side, Width: side, Classes: 7},
		Shards: writers,
	})
	wantNote(t, d, "inverted")
}

func TestLEAFImageLayouts(t *testing.T) {
	for x, want := range map[string]struct {
		channels, height int
		pixels           []uint8
	}{
		`[0, 0.2, 4e-1, 1]`:                          {1, 2, []uint8{0, 51, 102, 255}},
		`[0.0, 1.0, 200.0, 3.0]`:                     {1, 2, []uint8{0, 1, 200, 3}},
		`[255, 255, 254, 255]`:                       {1, 2, []uint8{0, 0, 1, 0}},
		`[[1, 2, 3], [4, 5, 6]]`:                     {1, 2, []uint8{1, 2, 3, 4, 5, 6}},
		`[[[1], [2]], [[3], [4]], [[5], [6]]]`:       {3, 2, []uint8{1, 2, 3, 4, 5, 6}},
		`[[[1, 3, 5]], [[2, 4, 6]]]`:                 {3, 2, []uint8{1, 2, 3, 4, 5, 6}},
		`[-0.0, 0.003921568859368563, 0, 1.0000001]`: {1, 2, []uint8{0, 1, 0, 255}},
	} {
		d := folder{"a.json": `{"user_data": {"u": {"y": [2.0, 1], "x": [` + x + "," + x + `]}}}`}.load(t, datasets.Options{})
		got := d.Shards[0].Train.Pixels
		if d.Schema.Channels != want.channels || d.Schema.Height != want.height || !bytes.Equal(got, bytes.Repeat(want.pixels, 2)) {
			t.Errorf("%s: got %v, %v", x, d.Schema, got)
		}
	}
}

func TestLEAFWindowsBecomeTextAgain(t *testing.T) {
	for name, text := range map[string]string{"prose": speech, "repeats": strings.Repeat(reply, 3), "one letter": strings.Repeat("a", 99)} {
		d := folder{"train/a.json": leaf(map[string]user{"u": windowsOf(text)}), "test/a.json": leafText["test/a_test.json"]}.load(t, datasets.Options{})
		if got := spell(d.Shards[0].Train.Text); !slices.Equal(got, []string{text}) {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestShuffledLEAFWindowsWithGaps(t *testing.T) {
	text := speech + reply
	all := windowsOf(text)
	var x, y []string
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(len(text) - 80) {
		if i%7 == 0 || i == len(text)-81 {
			x, y = append(x, all.X.([]string)[i]), append(y, all.Y.([]string)[i])
		}
	}
	file := leaf(map[string]user{"u": {x, y}})
	d := folder{"train/a.json": file, "test/a.json": file}.load(t, datasets.Options{})
	if got := spell(d.Shards[0].Train.Text); !slices.Equal(got, []string{text}) {
		t.Errorf("got %q", got)
	}
	wantNote(t, d, `test windows of "u" are shuffled`)
}

func TestTextHoldsOutItsTail(t *testing.T) {
	d := textFiles.with(folder{"extra.txt": "Ay"}).load(t, datasets.Options{})
	cut := len(speech) - len(speech)/10
	cook, extra := d.Shards[1], d.Shards[2]
	if !slices.Equal(spell(cook.Train.Text), []string{speech[:cut]}) || !slices.Equal(spell(cook.Test.Text), []string{speech[cut:]}) {
		t.Errorf("got %q and %q", spell(cook.Train.Text), spell(cook.Test.Text))
	}
	if extra.Train.Len() != 2 || extra.Test.Len() != 0 {
		t.Errorf("a tiny file gave %q and %q", spell(extra.Train.Text), spell(extra.Test.Text))
	}
}

func TestCharactersOutsideTheVocabulary(t *testing.T) {
	d := folder{"train/a.txt": "Straße\t5$ é e\u0301 ﬁn… 語", "test/a.txt": "ok"}.load(t, datasets.Options{})
	if got := spell(d.Shards[0].Train.Text)[0]; got != "Strasse 5  e e fin...  \n" {
		t.Errorf("got %q", got)
	}
	wantNote(t, d, "replaced 8 characters")
}

func TestCIFAR(t *testing.T) {
	d := cifar.load(t, datasets.Options{Clients: 2})
	train, test := sets(d)
	if want := (datasets.Schema{Kind: datasets.Images, Channels: 3, Height: 32, Width: 32, Classes: 10}); d.Schema != want {
		t.Errorf("got %v", d.Schema)
	}
	if !slices.Equal(census(train...), []string{cifarRecord(1, 10), cifarRecord(2, 20), cifarRecord(3, 30)}) ||
		!slices.Equal(census(test...), []string{cifarRecord(4, 40)}) {
		t.Error("the images differ from the files'")
	}
}

func TestOrdinaryVariantsGiveTheCleanResult(t *testing.T) {
	under := func(dir string) func(string) string { return func(name string) string { return dir + "/" + name } }
	for format, clean := range everyFormat {
		stray := folder{"README.txt": "About", "LICENSE": "Terms", "Thumbs.db": "\x00", "notes.pdf": "%PDF", "meta.json": `{"by": "me"}`}
		for name := range clean {
			stray[path.Join(path.Dir(name), "._"+path.Base(name))] = "\x00\x05\x16\x07"
			stray["__MACOSX/"+name], stray[name+"~"] = "\x00", "\x00"
		}
		zipped := clean.each(func(name string) string { return name + ".gz" }, gzipped)
		delete(zipped, "batches.meta.txt.gz")
		variants := map[string]folder{
			"gzip":               zipped,
			"gzip, name kept":    clean.each(same, gzipped),
			"unzipped, .gz kept": clean.each(func(name string) string { return name + ".gz" }, same),
			"gzip beside plain":  clean.with(zipped),
			"stray files":        clean.with(stray),
			"one folder down":    clean.each(under("MNIST/raw"), same),
			"LEAF's checkout":    clean.each(under("data"), same).with(folder{"meta/split_seed.txt": "1234", "preprocess.sh": ""}),
			"capital extensions": clean.each(replacing(".json", ".JSON", ".txt", ".TXT", ".bin", ".BIN"), same),
			"dots in IDX names":  clean.each(replacing("-idx", ".idx"), same),
			"no subfolders":      clean.each(path.Base, same),
			"val for test":       clean.each(replacing("test/", "val/"), same),
		}
		if format != "IDX" && format != "CIFAR" {
			variants["BOM"] = clean.each(same, func(s string) string { return "\ufeff" + s })
			variants["UTF-16"] = clean.each(same, func(s string) string { return inUTF16("\ufeff" + s) })
			variants["UTF-16, no BOM"] = clean.each(same, inUTF16)
			variants["CRLF, indented"] = clean.each(same, replacing("\n", "\r\n", "[", "[\r\n\t", "]", "\r\n]"))
			variants["blank lines after"] = clean.each(same, func(s string) string { return s + " \n\n" })
			variants["curly quotes"] = clean.each(same, replacing("'", "’"))
		}
		if format == "text" {
			variants["word processor"] = clean.each(same, replacing("--", "—", `"n`, "“n", "cafe", "café", " at ", "\u00a0at "))
			variants["line ends"] = clean.each(same, func(s string) string { return replacing("\n", "  \r")(strings.TrimSpace(s)) })
			variants["empty files"] = clean.with(folder{"a.txt": "", "b.txt": "\ufeff \r\n"})
		}
		if strings.HasPrefix(format, "LEAF") {
			variants["empty users"] = clean.with(folder{"train/c.json": `{"user_data": {"a": {"x": [], "y": []}, "b": {}}}`})
			variants["other keys"] = clean.each(same, replacing(`{"x"`, `{"raw": "`+strings.Repeat(`\"]`, 30000)+`", "n": [{"a": null}], "x"`))
			variants["validation too"] = variants["no subfolders"].with(folder{"a_val.json": clean["test/a_test.json"]})
		}
		want := clean.load(t, datasets.Options{})
		for name, variant := range variants {
			t.Run(format+"/"+name, func(t *testing.T) { wantSameData(t, variant.load(t, datasets.Options{}), want) })
		}
	}
}

func TestLegacyCodePages(t *testing.T) {
	for _, clean := range []folder{textFiles, leafText} {
		legacy := clean.each(same, replacing("'", "\x92"))
		_, err := datasets.Load(legacy.write(t), datasets.Options{})
		wantError(t, err, "not UTF-8", "--encoding windows-1252")
		for _, name := range []string{"windows-1252", "cp1252", "Latin-1"} {
			wantSameData(t, legacy.load(t, datasets.Options{Encoding: name}), clean.load(t, datasets.Options{}))
		}
		unicode := clean.each(same, replacing("'", "’"))
		wantSameData(t, unicode.load(t, datasets.Options{Encoding: "cp1252"}), clean.load(t, datasets.Options{}))
	}
}

func TestNotesTellWhatWasDecided(t *testing.T) {
	for note, f := range map[string]folder{
		`left out 1 client with no samples: "mute"`: textFiles.with(folder{"mute.txt": "\n"}),
		`ignoring "cook.docx"`:                      textFiles.with(folder{"cook.docx": "PK"}),
		`(is a file a copy?): "bob"`:                leafImages.with(folder{"train/b (1).json": leafImages["train/b_train.json"]}),
		"1 client with only test data":              leafText.with(folder{"test/b.json": leaf(map[string]user{"guest": windowsOf(reply)})}),
		"only test samples":                         idxPair("t10k", scribbles(1, 50, 5)),
	} {
		wantNote(t, f.load(t, datasets.Options{}), note)
	}
}
