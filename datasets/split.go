package datasets

import (
	"bufio"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
)

// WriteSites writes each shard as a folder below dir, and returns the folders.
// Each loads as that shard alone, with the schema of the whole dataset, and dir
// loads as the dataset again.
//
// Nothing is overwritten: dir must be new or empty. After an error it is empty.
func (d *Dataset) WriteSites(dir string) ([]string, error) {
	for _, shard := range d.Shards {
		if err := d.checkShard(shard); err != nil {
			return nil, fmt.Errorf("shard %q: %w", shard.Name, err)
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	items, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(items, func(item os.DirEntry) bool { return !clutter.MatchString(item.Name()) }) {
		return nil, fmt.Errorf("%s is not empty: name a new folder", dir)
	}
	made := make([]string, len(d.Shards))
	err = inParallel(len(d.Shards), func(i int) error {
		site := filepath.Join(dir, numbered("site", i, len(d.Shards)))
		if err := os.Mkdir(site, 0o755); err != nil {
			return err
		}
		made[i] = site
		return d.writeSite(site, d.Shards[i])
	})
	if err != nil {
		for _, site := range made {
			err = errors.Join(err, os.RemoveAll(site))
		}
		return nil, err
	}
	return made, nil
}

func (d *Dataset) manifest(shard Shard) manifest {
	s := d.Schema
	return manifest{siteVersion, shard.Name, s.Kind.String(), s.Channels, s.Height, s.Width, s.Classes, shard.Train.Len(), shard.Test.Len()}
}

// checkShard refuses what could not be loaded again, since callers may build a
// Dataset themselves.
func (d *Dataset) checkShard(shard Shard) error {
	schema, err := d.manifest(shard).schema()
	if err != nil {
		return err
	}
	for _, s := range []Samples{shard.Train, shard.Test} {
		fits := len(s.Pixels) == len(s.Labels)*schema.imageSize()
		if len(s.Labels) > 0 {
			fits = fits && schema.Kind == Images && int(slices.Max(s.Labels)) < schema.Classes
		}
		textSize := 0
		for _, run := range s.Text {
			fits = fits && schema.Kind == Text && len(run) >= minRun && int(slices.Max(run)) < schema.Classes
			textSize += len(run) + len(runEnd)
		}
		switch {
		case !fits:
			return fmt.Errorf("its samples are not %s", schema)
		case textSize > maxTextSize, len(s.Labels) > maxSamples, int64(len(s.Pixels)+2*len(s.Labels)) > maxFileSize:
			return errors.New("it is too large for one site: use more clients")
		}
	}
	return nil
}

// writeSite writes the manifest last, so that half a site never loads.
func (d *Dataset) writeSite(dir string, shard Shard) error {
	for set, samples := range map[string]Samples{"train": shard.Train, "test": shard.Test} {
		err := create(siteDataPath(dir, set, d.Schema.Kind), func(w io.Writer) error {
			zipped := gzip.NewWriter(w)
			return errors.Join(samples.write(zipped, d.Schema), zipped.Close())
		})
		if err != nil {
			return err
		}
	}
	return create(filepath.Join(dir, manifestName), func(w io.Writer) error {
		out := json.NewEncoder(w)
		out.SetIndent("", "  ")
		return out.Encode(d.manifest(shard))
	})
}

func (s Samples) write(w io.Writer, schema Schema) error {
	out := bufio.NewWriter(w) // keeps the first error for Flush
	size := schema.imageSize()
	for i, label := range s.Labels {
		_, _ = out.Write([]byte{byte(label), byte(label >> 8)})
		_, _ = out.Write(s.Pixels[i*size:][:size])
	}
	for _, run := range s.Text {
		for _, index := range run {
			_ = out.WriteByte(Vocabulary[index])
		}
		_, _ = out.WriteString(runEnd)
	}
	return out.Flush()
}

func create(path string, write func(io.Writer) error) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(f)
	if err = write(out); err == nil {
		err = out.Flush()
	}
	return errors.Join(err, f.Close())
}
