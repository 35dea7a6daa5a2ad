package atomicfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
)

func TestReadersNeverSeeAPart(t *testing.T) {
	for _, write := range []func(string, func(io.Writer) error) error{Write, WriteUnsynced} {
		dir := t.TempDir()
		path := filepath.Join(dir, "file")
		check := func(when string, files int) []os.DirEntry {
			data, _ := os.ReadFile(path)
			entries, _ := os.ReadDir(dir)
			if string(data) != "old" || len(entries) != files {
				t.Fatalf("%s: the file holds %.20q, and the folder %v", when, data, entries)
			}
			return entries
		}
		if err := write(path, Pieces([]byte("o"), nil, []byte("ld"))); err != nil {
			t.Fatal(err)
		}
		failure := errors.New("failure")
		err := write(path, func(w io.Writer) error {
			_, err := w.Write(make([]byte, 2*bufferSize))
			if entries := check("while writing", 2); !IsLeftover(entries[0].Name()) || IsLeftover(entries[1].Name()) {
				t.Errorf("IsLeftover cannot tell %v apart", entries)
			}
			return errors.Join(err, failure)
		})
		if check("after a failure", 1); !errors.Is(err, failure) {
			t.Errorf("got %v", err)
		}
	}
}
