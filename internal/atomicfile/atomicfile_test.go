package atomicfile

import (
	"bytes"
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

func TestSmallFileIsWrittenInPlaceOnlyWhereThatIsAtomic(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	var before os.FileInfo
	for i, c := range []struct {
		size    int
		inPlace bool
	}{{9, false}, {9, true}, {8, false}, {sectorSize, false}, {sectorSize, true}, {sectorSize + 1, false}, {sectorSize + 1, false}} {
		want := bytes.Repeat([]byte{byte(i)}, c.size)
		err := WriteSmall(path, want)
		got, _ := os.ReadFile(path)
		after, _ := os.Stat(path)
		if err != nil || !bytes.Equal(got, want) || os.SameFile(before, after) != c.inPlace {
			t.Errorf("write %d, of %d bytes: the file has %d, in place: %v, error %v", i, c.size, len(got), os.SameFile(before, after), err)
		}
		before = after
	}
}

func TestKilledWritersOfASmallFileLeaveNothingForGood(t *testing.T) {
	for _, size := range []int{9, sectorSize + 1} {
		dir := t.TempDir()
		path, data := filepath.Join(dir, "file"), make([]byte, size)
		for range 2 {
			if err := errors.Join(os.WriteFile(tempFor(path, onlyWriter), []byte("torn"), 0o666), WriteSmall(path, data)); err != nil {
				t.Fatal(err)
			}
			got, _ := os.ReadFile(path)
			if entries, _ := os.ReadDir(dir); len(entries) != 1 || !bytes.Equal(got, data) {
				t.Errorf("with %d bytes the file has %d, and the folder %v", size, len(got), entries)
			}
		}
	}
}
