package datasets_test

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

func TestBadFilesAreRefusedByNameAndCause(t *testing.T) {
	const images, labels = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"
	one := func(x, y string) string { return `{"user_data": {"u": {"x": [` + x + `], "y": [` + y + `]}}}` }
	whole := leafImages["train/b_train.json"]
	flipped := []byte(gzipped(whole))
	flipped[len(flipped)-6] ^= 1
	for _, c := range []struct {
		beside               folder
		name, content, cause string
	}{
		{leafImages, "train/c.json", "", "empty or cut short"},
		{nil, "a.json", whole[:len(whole)/2], "cut short"},
		{nil, "a.json.gz", gzipped(whole)[:500], "cut short"},
		{nil, "a.json.gz", string(flipped), "checksum"},
		{nil, "a.json", whole + whole, "expected the end of the file"},
		{nil, "a.json", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"},
		{nil, "a.json", "<!DOCTYPE html><title>Quota exceeded", "web page"},
		{nil, "a.json", `{"users": []}`, `with "user_data"`},
		{nil, "a.json", `{"users": [` + strings.Repeat(`"u",`, 20000) + `"u"]}`, `no "user_data"`},
		{nil, "a.json", `{"users": ` + strings.Repeat("[", 99), "nested deeper"},
		{nil, "a.json", `{"user_data": {"` + strings.Repeat("u", 70000), "longer than the limit"},
		{nil, "a.json", one("[0,0,0,0]", "1,2"), `"x" has 1 sample, but "y" has 2`},
		{nil, "a.json", one("[0,0,0,0],[0,0,0]", "1,2"), "image 1 has 3 values"},
		{nil, "a.json", one("[0,0,0]", "1"), "shape [3]"},
		{nil, "a.json", one("[[0,0],[0]]", "1"), "rows of an image differ"},
		{nil, "a.json", one("[0,-0.42,0,0]", "1"), "a pixel is -0.42"},
		{nil, "a.json", one("[0,NaN,0,0]", "1"), "a pixel is NaN"},
		{nil, "a.json", one("[0,0.5,0,0],[0,200,0,0]", "1,1"), "a pixel is 200"},
		{nil, "a.json", one("[0,200,0,0],[0,0.5,0,0]", "1,1"), "a pixel is 0.5"},
		{nil, "a.json", one("[0,0,0,0]", "-1"), "label 0 is -1"},
		{nil, "a.json", one("[0,0,0,0]", "1.5"), "label 0 is 1.5"},
		{nil, "a.json", one("[0,0,0,0]", "65536"), "label 0 is 65536"},
		{nil, "a.json", one("[0,0,0,0]", "[0,1]"), "expected a class number"},
		{nil, "a.json", one(`"000001.jpg"`, "1"), "images with numbers as labels"},
		{nil, "a.json", one(`"some text"`, `"word"`), "the one character"},
		{leafImages, "train/c.json", one("[0,0,0,0]", "1"), "holds 1x2x2 images, but"},
		{textFiles, "b.txt", "Совсем другой алфавит", "outside the vocabulary"},
		{textFiles, "b.txt", "PK\x03\x04\x14\x00\x06\x00 and so on", "zero byte"},
		{idxFiles, images, idxFiles[images][:999], "cut short"},
		{idxFiles, images, idxFiles[images] + "\n", "longer than its header"},
		{idxFiles, images, idxFiles[labels], "starts with 00 00 08 01"},
		{idxFiles, images, idx(nil, 5, side, side), "has 600 labels"},
		{idxFiles, images, idx(nil, 600, math.MaxUint32, math.MaxUint32), "1024 pixels a side"},
		{idxFiles, images, idx(nil, 600, 1024, 1024), "cut short"},
		{folder{labels: idx(make([]byte, 9000), 9000)}, images, idx(nil, 9000, 1024, 1024), "limit of 8 GiB"},
		{idxFiles, labels, idx(nil, math.MaxUint32), "limit of 16777216 samples"},
		{nil, images, idxFiles[images], "both its images and its labels"},
		{cifar, "data_batch_3.bin", cifarRecord(1, 1)[:3000], "cut short"},
		{cifar, "data_batch_3.bin", "", "empty"},
		{cifar, "data_batch_3.bin", cifarRecord(10, 1), "label 10"},
		{nil, "data_batch_1", "\x80\x02}", "binary version"},
		{nil, "cifar-10-binary.tar.gz", "", "unpack it"},
	} {
		_, err := datasets.Load(c.beside.with(folder{c.name: c.content}).write(t), datasets.Options{})
		wantError(t, err, filepath.Base(c.name), c.cause)
	}
}

func TestBadFoldersAndOptions(t *testing.T) {
	for _, c := range []struct {
		folder  folder
		options datasets.Options
		cause   string
	}{
		{folder{}, datasets.Options{}, "no data in"},
		{folder{"a.txt": ""}, datasets.Options{}, "no samples"},
		{folder{"a/a.txt": speech, "b/b.txt": reply}, datasets.Options{}, `more than one folder ("a", "b")`},
		{idxFiles.with(idxPair("emnist-train", scribbles(1, 5, 5))), datasets.Options{}, "its own folder"},
		{idxFiles, datasets.Options{Partition: datasets.Natural}, "names none"},
		{idxFiles, datasets.Options{Clients: 601}, "only 600 training images"},
		{idxFiles, datasets.Options{Classes: 9}, "at least 10"},
		{idxFiles, datasets.Options{Clients: -1}, "--clients is -1"},
		{idxFiles, datasets.Options{Partition: "niid"}, "natural, iid or dirichlet"},
		{idxFiles, datasets.Options{Alpha: 0.1}, "without --partition dirichlet"},
		{idxFiles, datasets.Options{Partition: datasets.Dirichlet, Alpha: math.NaN()}, "--alpha is NaN"},
		{textFiles, datasets.Options{Clients: 3}, "only 2 clients"},
		{textFiles, datasets.Options{Partition: datasets.IID}, "for images"},
		{textFiles, datasets.Options{Classes: 90}, "for images"},
		{textFiles, datasets.Options{Encoding: "ansi"}, "windows-1252"},
	} {
		_, err := datasets.Load(c.folder.write(t), c.options)
		wantError(t, err, c.cause)
	}
	dir := textFiles.write(t)
	_, err := datasets.Load(filepath.Join(dir, "absent"), datasets.Options{})
	wantError(t, err, "does not exist")
	_, err = datasets.LoadShard(dir, 2, datasets.Options{})
	wantError(t, err, "use 0 to 1")
	_, err = datasets.LoadWhole(dir, datasets.Options{Clients: 2})
	wantError(t, err, "--shard")
}

func TestGzipBombsStopAtTheLimit(t *testing.T) {
	bomb := strings.Repeat(gzipped(strings.Repeat(" ", 1<<20)), 4096)
	_, err := datasets.Load(folder{"nfsa-site.json": bomb}.write(t), datasets.Options{})
	wantError(t, err, "nfsa-site.json", "limit of 64 KiB")
}

// Each file starts with a fault that reading it would report.
func TestSizesOverALimitAreRefusedUnread(t *testing.T) {
	for _, c := range []struct {
		name, start string
		size        int64
		cause       string
	}{
		{"a.txt", "<html>", 256<<20 + 1, "limit of 256 MiB"},
		{"a.json", `{"user_data": 7`, 8<<30 + 1, "limit of 8 GiB"},
		{"data_batch_1.bin", cifarRecord(99, 0), 8<<30 + 1, "limit of 8 GiB"},
	} {
		dir := folder{c.name: c.start}.write(t)
		must(t, os.Truncate(filepath.Join(dir, c.name), c.size))
		_, err := datasets.Load(dir, datasets.Options{})
		wantError(t, err, c.name, c.cause)
	}
	for claim, cause := range map[string]string{
		`"kind": "text", "classes": 80, "train": 300000000`:                                         "limit of 256 MiB",
		`"kind": "images", "classes": 2, "channels": 1, "height": 1, "width": 1, "train": 17000000`: "limit of 16777216 samples",
		`"kind": "images", "classes": 2, "channels": 3, "height": 999, "width": 999, "train": 9999`: "limit of 8 GiB",
	} {
		_, err := datasets.Load(folder{"nfsa-site.json": `{"version": 1, "name": "a", ` + claim + "}"}.write(t), datasets.Options{})
		wantError(t, err, cause)
	}
}
