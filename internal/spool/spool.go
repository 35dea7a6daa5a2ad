// Package spool keeps long runs of bytes in temporary files, so that they take no memory while nobody reads them.
package spool

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"
)

// Least is the size from which a Spool goes to disk. Less fits beside any program.
const Least = 32 << 20

// maxReserved is the most memory that is set aside for bytes that have yet to come.
const maxReserved = 1 << 30

// maxHomeless is the most that stays in memory for want of a disk.
const maxHomeless = 4 << 30

// ErrNoRoom is the error of a Spool that is too long for the memory, and has no disk.
var ErrNoRoom = errors.New("there is no room for a temporary file: set TMPDIR to a folder that has some")

// A Spool is written from start to end by one goroutine, and then read by any. It stays in memory
// if it is short, or if the system has no disk for it. Its file goes once it is unreachable.
type Spool struct {
	size, expected int64
	file           *os.File // nil if the bytes are in memory
	memory         []byte
	fault          error

	once   sync.Once
	mapped []byte
}

// New returns an empty Spool that is about to get so many bytes.
func New(expected int64) *Spool {
	s := &Spool{expected: expected}
	if expected >= Least && canMap {
		if s.file, s.fault = Create("", ".nfsa-*"); s.fault == nil {
			return s
		}
	}
	s.memory = make([]byte, 0, min(expected, maxReserved))
	return s
}

// Create returns a temporary file without a name. Except on Windows, not even a crash can leave it behind.
func Create(dir, pattern string) (*os.File, error) {
	file, err := os.CreateTemp(dir, pattern)
	if err == nil {
		_ = os.Remove(file.Name())
	}
	return file, err
}

// Write falls back on the memory if the disk is full, unless that would be too much.
func (s *Spool) Write(p []byte) (int, error) {
	if s.file != nil {
		_, s.fault = s.file.Write(p)
	}
	if s.fault != nil {
		if err := s.load(); err != nil {
			return 0, err
		}
	}
	if s.size += int64(len(p)); s.file == nil {
		s.memory = append(s.memory, p...)
	}
	return len(p), nil
}

// Append adds the n bytes that fill puts into its argument, or none if that fails. scratch is for
// bytes on their way to the disk.
func (s *Spool) Append(n int, scratch *[]byte, fill func([]byte) error) error {
	if at := len(s.memory); s.file == nil && s.fault == nil && at+n <= cap(s.memory) {
		err := fill(s.memory[at : at+n])
		if err == nil {
			s.memory, s.size = s.memory[:at+n], s.size+int64(n)
		}
		return err
	}
	if len(*scratch) < n {
		*scratch = make([]byte, n)
	}
	err := fill((*scratch)[:n])
	if err == nil {
		_, err = s.Write((*scratch)[:n])
	}
	return err
}

// load moves the bytes into memory after a fault, unless they are there.
func (s *Spool) load() error {
	switch {
	case s.expected > maxHomeless:
		return fmt.Errorf("%w (%w)", ErrNoRoom, s.fault)
	case s.file == nil:
		return nil
	}
	memory := make([]byte, s.size)
	if _, err := s.file.ReadAt(memory, 0); err != nil {
		return err
	}
	_ = s.file.Close()
	s.file, s.memory = nil, memory
	return nil
}

// Size returns the number of bytes so far.
func (s *Spool) Size() int64 { return s.size }

// Fault returns why a long Spool is in memory after all, or nil.
func (s *Spool) Fault() error { return s.fault }

// WriteTo may be called any number of times.
func (s *Spool) WriteTo(w io.Writer) (int64, error) {
	if s.file == nil {
		return bytes.NewReader(s.memory).WriteTo(w)
	}
	return io.CopyBuffer(w, io.NewSectionReader(s.file, 0, s.size), make([]byte, 256<<10))
}

// Bytes returns all bytes, which nobody may change. They last only for as long as s is reachable, which
// they do not see to themselves: see [runtime.KeepAlive]. s must not be written to any more.
func (s *Spool) Bytes() (_ []byte, err error) {
	s.once.Do(func() {
		if s.file == nil || s.size == 0 {
			return
		}
		if s.mapped, s.fault = mapFile(s.file, s.size); s.fault == nil {
			runtime.AddCleanup(s, unmap, s.mapped)
		} else {
			err = s.load()
		}
	})
	if s.mapped != nil {
		return s.mapped, nil
	}
	return s.memory, err
}

// Rest gives back the memory that reading [Spool.Bytes] has taken. They stay readable. s may be nil.
func (s *Spool) Rest() {
	if s != nil && s.mapped != nil {
		evict(s.mapped)
		runtime.KeepAlive(s)
	}
}
