package datasets_test

import (
	"encoding/json"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

// loadSound returns nil if the folder is refused. What is accepted must keep
// the promises that models rely on.
func loadSound(t *testing.T, f folder) *datasets.Dataset {
	d, err := datasets.Load(f.write(t), datasets.Options{})
	if err != nil {
		return nil
	}
	for _, shard := range d.Shards {
		sound := shard.Train.Len() > 0
		for _, s := range []datasets.Samples{shard.Train, shard.Test} {
			sound = sound && len(s.Pixels) == len(s.Labels)*d.Schema.Channels*d.Schema.Height*d.Schema.Width
			sound = sound && (len(s.Labels) == 0 || int(slices.Max(s.Labels)) < d.Schema.Classes)
			for _, run := range s.Text {
				sound = sound && len(run) >= 2 && int(slices.Max(run)) < d.Schema.Classes
			}
		}
		if !sound {
			t.Fatalf("shard %+v does not fit %v", shard, d.Schema)
		}
	}
	return d
}

func FuzzLEAF(f *testing.F) {
	f.Add(leaf(map[string]user{"a": onWhite(scribbles(1, 2, 2))}))
	f.Add(leaf(map[string]user{"a": windowsOf(speech[:83])}))
	f.Add(`{"user_data": {"a": {"y": ["é", "\n"], "x": ["ab", "b\u00e9"]}, "b": {}}}`)
	f.Add(`{"user_data": {"a": {"x": [[[[1, 3, 5]], [[2, 4, 6]]]], "y": [0], "z": {"a": [null]}}}}`)
	f.Fuzz(func(t *testing.T, content string) { loadSound(t, folder{"a.json": content}) })
}

func FuzzPixel(f *testing.F) {
	for _, seed := range []string{"0", "1.0", "0.9921568627450981", "0.00392156862745098", "3.9e-3", "1E0"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, number string) {
		v := -1.0
		if json.Unmarshal([]byte(number), &v) != nil || v < 0 || v > 1 || len(number) > 1000 {
			return
		}
		d := loadSound(t, folder{"a.json": `{"user_data": {"a": {"x": [[0, 0, ` + number + `, 0]], "y": [0]}}}`})
		if d == nil || math.Abs(float64(d.Shards[0].Train.Pixels[2])-255*v) > 0.5001 {
			t.Errorf("%s gave %v", number, d)
		}
	})
}

func FuzzIDX(f *testing.F) {
	f.Add(idx([]byte{1, 2, 3, 4}, 2, 1, 2), idx([]byte{0, 1}, 2))
	f.Add(gzipped(idx([]byte{1}, 1, 1, 1)), idx([]byte{9}, 1))
	f.Fuzz(func(t *testing.T, images, labels string) {
		loadSound(t, folder{"train-images-idx3-ubyte": images, "train-labels-idx1-ubyte": labels})
	})
}

func FuzzText(f *testing.F) {
	for _, seed := range []string{reply, inUTF16("\ufeffa\r\nb"), gzipped("ab"), "e\u0301…", strings.Repeat("\u200b", 3)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content string) { loadSound(t, folder{"a.txt": content}) })
}

func FuzzSite(f *testing.F) {
	f.Add(`{"version":1,"name":"a","kind":"images","channels":1,"height":1,"width":1,"classes":2,"train":1}`, "\x01\x00\x07")
	f.Add(`{"version":1,"name":"a","kind":"text","classes":80,"train":2}`, "ab\fcd\f")
	f.Fuzz(func(t *testing.T, manifest, train string) {
		loadSound(t, folder{"nfsa-site.json": manifest, "train.images.gz": train, "train.text.gz": train, "test.images.gz": "", "test.text.gz": ""})
	})
}
