package datasets_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

func TestSitesLoadAsTheirShards(t *testing.T) {
	for name, f := range everyFormat {
		t.Run(name, func(t *testing.T) {
			d, out := f.load(t, datasets.Options{}), filepath.Join(t.TempDir(), "new", "sites")
			sites, err := d.WriteSites(out)
			must(t, err)
			for k, site := range sites {
				one, err := datasets.LoadWhole(site, datasets.Options{})
				must(t, err)
				wantSameData(t, one, &datasets.Dataset{Schema: d.Schema, Shards: d.Shards[k : k+1]})
				if len(one.Notes) > 0 {
					t.Errorf("unexpected notes: %q", one.Notes)
				}
			}
			all, err := datasets.Load(out, datasets.Options{})
			must(t, err)
			wantSameData(t, all, d)
		})
	}
}

func TestSitesOfVersion1StillLoad(t *testing.T) {
	images, err := datasets.LoadWhole("testdata/site-v1-images", datasets.Options{})
	must(t, err)
	wantSameData(t, images, &datasets.Dataset{
		Schema: datasets.Schema{Kind: datasets.Images, Channels: 1, Height: 1, Width: 2, Classes: 300},
		Shards: []datasets.Shard{{
			Name:  "north",
			Train: datasets.Samples{Pixels: []uint8{255, 255, 3, 4}, Labels: []uint16{1, 258}},
			Test:  datasets.Samples{Pixels: []uint8{5, 6}, Labels: []uint16{0}},
		}},
	})
	text, err := datasets.LoadWhole("testdata/site-v1-text", datasets.Options{})
	must(t, err)
	if s := text.Shards[0]; !slices.Equal(spell(s.Train.Text), []string{"One run.\n", " Two "}) || s.Test.Len() != 0 {
		t.Errorf("got %q and %q", spell(s.Train.Text), spell(s.Test.Text))
	}
}

func TestDamagedSitesAreRefused(t *testing.T) {
	for _, c := range []struct{ fixture, old, changed, cause string }{
		{"images", `"version": 1`, `"version": 2`, "version 2"},
		{"images", `"train": 2`, `"train": 3`, "has 2 samples"},
		{"images", `"classes": 300`, `"classes": 9`, "label 258"},
		{"images", `"width": 2`, `"width": -2`, "pixels a side"},
		{"images", `"images"`, `"sound"`, `"sound"`},
		{"text", `"test": 0`, `"test": 5`, "has 0 samples"},
	} {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS("testdata/site-v1-"+c.fixture)))
		path := filepath.Join(dir, "nfsa-site.json")
		manifest, err := os.ReadFile(path)
		must(t, err)
		must(t, os.WriteFile(path, []byte(replacing(c.old, c.changed)(string(manifest))), 0o600))
		_, err = datasets.LoadWhole(dir, datasets.Options{})
		wantError(t, err, c.cause)
	}
}

func TestWriteSitesRefuses(t *testing.T) {
	d := leafImages.load(t, datasets.Options{})
	out := folder{"site-0/nfsa-site.json": "mine"}.write(t)
	_, err := d.WriteSites(out)
	wantError(t, err, "not empty")
	if kept, _ := os.ReadFile(filepath.Join(out, "site-0", "nfsa-site.json")); string(kept) != "mine" {
		t.Errorf("a file became %q", kept)
	}
	d.Shards[1].Train.Pixels = nil
	_, err = d.WriteSites(t.TempDir())
	wantError(t, err, `shard "bob"`, "not 1x6x6 images")
}
