package datasets_test

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

func realData(t testing.TB, name string) string {
	dir := filepath.Join("..", "..", "shared", "data", name)
	if _, err := os.Stat(dir); err != nil {
		t.Skipf("real data is absent: %v", err)
	}
	return dir
}

func TestRealData(t *testing.T) {
	for name, want := range map[string]struct{ shards, classes, train, test int }{
		"cifar10":         {20, 10, 4000, 1000},
		"originals/mnist": {20, 10, 9000, 1000},
		"shakespeare":     {1250, 80, 3628687, 401419},
	} {
		d, err := datasets.Load(realData(t, name), datasets.Options{})
		must(t, err)
		train, test := 0, 0
		for _, shard := range d.Shards {
			train, test = train+shard.Train.Len(), test+shard.Test.Len()
		}
		if len(d.Shards) != want.shards || d.Schema.Classes != want.classes || train != want.train || test != want.test {
			t.Errorf("%s: got %v, %d shards, %d and %d samples; want %+v", name, d.Schema, len(d.Shards), train, test, want)
		}
	}
}

// againstJSON hands check each user of a LEAF folder twice: as Load has it, and
// as encoding/json does.
func againstJSON[X, Y any](t *testing.T, name string, check func(got datasets.Samples, x []X, y []Y) bool) {
	dir := realData(t, name)
	d, err := datasets.Load(dir, datasets.Options{})
	must(t, err)
	train, test := sets(d)
	for set, samples := range map[string][]datasets.Samples{"train": train, "test": test} {
		paths, _ := filepath.Glob(filepath.Join(dir, set, "*.json"))
		data, err := os.ReadFile(paths[0])
		must(t, err)
		var file struct {
			Users map[string]struct {
				X []X
				Y []Y
			} `json:"user_data"`
		}
		must(t, json.Unmarshal(data, &file))
		if len(file.Users) != len(d.Shards) {
			t.Errorf("got %d shards of %d users", len(d.Shards), len(file.Users))
		}
		for k, shard := range d.Shards {
			if u := file.Users[shard.Name]; !check(samples[k], u.X, u.Y) {
				t.Errorf("the %s set of %s differs", set, shard.Name)
			}
		}
	}
}

func TestRealFEMNISTAgainstEncodingJSON(t *testing.T) {
	againstJSON(t, "originals/femnist", func(got datasets.Samples, x [][]float64, y []uint16) bool {
		return slices.Equal(got.Labels, y) && slices.EqualFunc(got.Pixels, slices.Concat(x...), func(pixel uint8, v float64) bool {
			return math.Abs(float64(pixel)-255*(1-v)) < 1e-6
		})
	})
}

func TestRealShakespeareAgainstEncodingJSON(t *testing.T) {
	againstJSON(t, "originals/shakespeare", func(got datasets.Samples, x, y []string) bool {
		text := strings.Join(spell(got.Text), "|")
		for i := range x {
			if !strings.Contains(text, x[i]+y[i]) {
				return false
			}
		}
		return len(text) < 20*len(x)+80 // windows would take 81 bytes each
	})
}

// What is allocated in all bounds what is held at once, whenever the collector
// runs.
func TestLoadingAllocatesLittleBeyondTheSamples(t *testing.T) {
	image := "[" + strings.Repeat("1.0, ", 783) + "0.5]"
	const users, each = 20, 300
	var members []string
	for u := range users {
		members = append(members, `"`+string(rune('a'+u))+`": {"x": [`+strings.Repeat(image+", ", each-1)+image+`], "y": [`+strings.Repeat("1, ", each-1)+"1]}")
	}
	dir := folder{"a.json": `{"user_data": {` + strings.Join(members, ", ") + "}}"}.write(t)
	allocated := func(load func() (*datasets.Dataset, error)) float64 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := load()
		must(t, err)
		runtime.ReadMemStats(&after)
		return float64(after.TotalAlloc-before.TotalAlloc) / (users * each * 784)
	}
	if ratio := allocated(func() (*datasets.Dataset, error) { return datasets.Load(dir, datasets.Options{}) }); ratio > 1.5 {
		t.Errorf("Load allocates %.2f times the set's pixels", ratio)
	}
	if ratio := allocated(func() (*datasets.Dataset, error) { return datasets.LoadShard(dir, 3, datasets.Options{}) }); ratio > 0.3 {
		t.Errorf("LoadShard allocates %.2f times the set's pixels", ratio)
	}
}
