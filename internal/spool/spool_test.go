package spool

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// fillUp writes and appends the start of a long run, and checks both ways of reading it.
func fillUp(t *testing.T, s *Spool, midway func()) {
	t.Helper()
	var scratch []byte
	_, _ = s.Write([]byte("one "))
	midway()
	broken := s.Append(9, &scratch, func(p []byte) error { clear(p); return io.ErrUnexpectedEOF })
	err := s.Append(3, &scratch, func(p []byte) error { copy(p, "two"); return nil })
	var copied bytes.Buffer
	_, _ = s.WriteTo(&copied)
	data, _ := s.Bytes()
	s.Rest()
	if broken == nil || err != nil || string(data) != "one two" || copied.String() != "one two" || s.Size() != 7 {
		t.Errorf("got %q and %q, with errors %v and %v", data, &copied, broken, err)
	}
	runtime.KeepAlive(s)
}

func TestBytesComeBackFromMemoryAndFromDisk(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	for _, size := range []int64{7, Least} {
		s := New(size)
		fillUp(t, s, func() {})
		if names, _ := os.ReadDir(dir); (s.file != nil) != (size == Least && canMap) || s.Fault() != nil || len(names) > 0 {
			t.Errorf("%d bytes: file %v, fault %v, names %v", size, s.file, s.Fault(), names)
		}
	}
}

func TestNothingIsLostWithoutADisk(t *testing.T) {
	if !canMap {
		t.Skip("this system keeps spools in memory")
	}
	full := New(Least)
	fillUp(t, full, func() { // from here on the file can only be read
		path := filepath.Join(t.TempDir(), "start")
		_ = os.WriteFile(path, []byte("one "), 0o600)
		full.file, _ = os.Open(path)
	})
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	homeless := New(Least)
	if fillUp(t, homeless, func() {}); full.Fault() == nil || homeless.Fault() == nil {
		t.Errorf("the faults are %v and %v", full.Fault(), homeless.Fault())
	}
	if _, err := New(maxHomeless + 1).Write([]byte{1}); !errors.Is(err, ErrNoRoom) {
		t.Errorf("too much for the memory gave %v", err)
	}
}
