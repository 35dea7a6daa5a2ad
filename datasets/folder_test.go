package datasets_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/nfsa-fl/nfsa/datasets"
)

// A folder maps paths to contents.
type folder map[string]string

func (f folder) write(t testing.TB) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range f {
		path := filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, []byte(content), 0o600))
	}
	return dir
}

func (f folder) load(t testing.TB, o datasets.Options) *datasets.Dataset {
	t.Helper()
	d, err := datasets.Load(f.write(t), o)
	must(t, err)
	return d
}

func (f folder) with(more folder) folder {
	both := folder{}
	maps.Copy(both, f)
	maps.Copy(both, more)
	return both
}

// each returns the folder with every name and content changed.
func (f folder) each(name, content func(string) string) folder {
	changed := folder{}
	for n, c := range f {
		changed[name(n)] = content(c)
	}
	return changed
}

func same(s string) string { return s }

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func gzipped(s string) string {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
	_, _ = w.Write([]byte(s))
	_ = w.Close()
	return out.String()
}

func inUTF16(s string) string {
	data, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(s)))
	return string(data)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got the error %v, want one with %q", err, phrase)
		}
	}
}

func wantNote(t *testing.T, d *datasets.Dataset, phrase string) {
	t.Helper()
	if !strings.Contains(strings.Join(d.Notes, "\n"), phrase) {
		t.Errorf("no note has %q: %q", phrase, d.Notes)
	}
}

func wantSameData(t *testing.T, got, want *datasets.Dataset) {
	t.Helper()
	if got.Schema != want.Schema || !reflect.DeepEqual(got.Shards, want.Shards) {
		t.Errorf("the data differs: got %v in %d shards, want %v in %d", got.Schema, len(got.Shards), want.Schema, len(want.Shards))
	}
}

func spell(runs [][]uint8) []string {
	texts := make([]string, len(runs))
	for i, run := range runs {
		letters := make([]byte, len(run))
		for j, index := range run {
			letters[j] = datasets.Vocabulary[index]
		}
		texts[i] = string(letters)
	}
	return texts
}

// census lists images with their labels, in an order that ignores their own.
func census(samples ...datasets.Samples) []string {
	var all []string
	for _, s := range samples {
		for i, label := range s.Labels {
			size := len(s.Pixels) / len(s.Labels)
			all = append(all, string(rune(label))+string(s.Pixels[i*size:][:size]))
		}
	}
	slices.Sort(all)
	return all
}

func sets(d *datasets.Dataset) (train, test []datasets.Samples) {
	for _, shard := range d.Shards {
		train, test = append(train, shard.Train), append(test, shard.Test)
	}
	return train, test
}

const side = 6

// scribbles returns n images with a blank border and labels below classes.
func scribbles(seed uint64, n, classes int) datasets.Samples {
	random := rand.New(rand.NewPCG(seed, 0))
	s := datasets.Samples{Pixels: make([]uint8, n*side*side)}
	for i := range s.Pixels {
		if x, y := i%side, i/side%side; x%(side-1) != 0 && y%(side-1) != 0 {
			s.Pixels[i] = uint8(random.UintN(256))
		}
	}
	for i := range n {
		s.Labels = append(s.Labels, uint16(i*classes/n))
	}
	return s
}

type user struct {
	X any `json:"x"`
	Y any `json:"y"`
}

// leaf spells users as Python's json.dump does, with a wrong num_samples.
func leaf(users map[string]user) string {
	data, _ := json.Marshal(users)
	spaced := replacing("],", "], ", "1,", "1, ", "0,", "0, ", `":`, `": `)(string(data))
	return `{"users": [], "num_samples": [79], "user_data": ` + spaced + "}"
}

// onWhite writes images as FEMNIST does.
func onWhite(s datasets.Samples) user {
	x := [][]json.Number{}
	for image := range slices.Chunk(s.Pixels, side*side) {
		var values []json.Number
		for _, pixel := range image {
			text, _ := json.Marshal(float64(255-pixel) / 255)
			if len(text) == 1 {
				text = append(text, ".0"...)
			}
			values = append(values, json.Number(text))
		}
		x = append(x, values)
	}
	return user{x, append([]uint16{}, s.Labels...)}
}

func windowsOf(text string) user {
	x, y, runes := []string{}, []string{}, []rune(text)
	for i := 80; i < len(runes); i++ {
		x, y = append(x, string(runes[i-80:i])), append(y, string(runes[i]))
	}
	return user{x, y}
}

func idx(data []byte, sizes ...uint32) string {
	header, _ := binary.Append([]byte{0, 0, 8, byte(len(sizes))}, binary.BigEndian, sizes)
	return string(header) + string(data)
}

func idxPair(prefix string, s datasets.Samples) folder {
	var labels []byte
	for _, label := range s.Labels {
		labels = append(labels, byte(label))
	}
	return folder{
		prefix + "-images-idx3-ubyte": idx(s.Pixels, uint32(s.Len()), side, side),
		prefix + "-labels-idx1-ubyte": idx(labels, uint32(s.Len())),
	}
}

func cifarRecord(label, pixel byte) string {
	return string(append([]byte{label}, bytes.Repeat([]byte{pixel}, 3*32*32)...))
}

const (
	speech = "The cafe at the harbour opens early; \"nobody's late,\" says the cook--\n" +
		"and the boats come in one by one, their nets full, their crews hungry.\n" +
		"By noon all is quiet again.\n"
	reply = "Gulls wheel above the market, waiting for what the sellers throw away,\n" +
		"while children count the masts and lose their place at twenty-three.\n"
)

// A small folder of each format.
var (
	writers = []datasets.Shard{
		{Name: "ann", Train: scribbles(1, 30, 3), Test: scribbles(2, 4, 3)},
		{Name: "bob", Train: scribbles(3, 200, 7), Test: scribbles(4, 5, 2)},
		{Name: "cy", Train: scribbles(5, 2, 2)},
	}
	leafImages = folder{
		"train/a_train.json": leaf(map[string]user{"cy": onWhite(writers[2].Train), "ann": onWhite(writers[0].Train)}),
		"train/b_train.json": leaf(map[string]user{"bob": onWhite(writers[1].Train)}),
		"test/a_test.json":   leaf(map[string]user{"ann": onWhite(writers[0].Test), "bob": onWhite(writers[1].Test)}),
	}
	leafText = folder{
		"train/a_train.json": leaf(map[string]user{"cook": windowsOf(speech), "child": windowsOf(reply)}),
		"test/a_test.json":   leaf(map[string]user{"cook": windowsOf(reply)}),
	}
	textFiles = folder{"cook.txt": speech, "child.txt": reply}
	idxFiles  = idxPair("train", scribbles(6, 600, 10)).with(idxPair("t10k", scribbles(7, 100, 10)))
	cifar     = folder{
		"data_batch_1.bin": cifarRecord(3, 30) + cifarRecord(1, 10),
		"data_batch_2.bin": cifarRecord(2, 20),
		"test_batch.bin":   cifarRecord(4, 40),
		"batches.meta.txt": "airplane\n",
	}
	everyFormat = map[string]folder{"LEAF images": leafImages, "LEAF text": leafText, "text": textFiles, "IDX": idxFiles, "CIFAR": cifar}
)
