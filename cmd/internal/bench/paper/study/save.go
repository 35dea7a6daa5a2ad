package study

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

// Prepare makes the folder for [Results.Save], and refuses one that holds anything.
func Prepare(dir string) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	entries, err := os.ReadDir(dir)
	if len(entries) > 0 {
		return fmt.Errorf("%s is not empty: give a new folder, so that no results are overwritten", dir)
	}
	return err
}

// Save writes paper.md, paper.json and a PNG for each sweep to dir.
func (r Results) Save(dir string) error {
	files := map[string]func(io.Writer) error{
		"paper.md":   r.WriteText,
		"paper.json": func(w io.Writer) error { return json.NewEncoder(w).Encode(r) },
	}
	for _, e := range r.Experiments {
		if e.Sweep {
			files[e.Name+".png"] = e.writePlot
		}
	}
	for name, write := range files {
		if err := atomicfile.Write(filepath.Join(dir, name), write); err != nil {
			return err
		}
	}
	return nil
}
