// Package atomicfile replaces a file so that readers see the old contents or the new, never a part.
package atomicfile

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const (
	tempSuffix = ".partial"
	onlyWriter = "next"
	bufferSize = 64 << 10
	sectorSize = 512 // the least that a disk writes whole
)

// Write replaces path with what fill writes. Once it returns nil, the file survives a power cut.
// After an error, path is whole: it has the old contents or the new.
func Write(path string, fill func(io.Writer) error) error {
	return replace(path, rand.Text()[:8], fill, true)
}

// WriteUnsynced is [Write] without the wait for the disk, for a file that can be made again.
// It is atomic if the process is killed, but not if the machine loses power.
func WriteUnsynced(path string, fill func(io.Writer) error) error {
	return replace(path, rand.Text()[:8], fill, false)
}

// WriteSmall is [Write] for a file that changes often. While it keeps its size and fits one sector,
// it is written in place, at a fraction of the cost. Its readers should have a checksum, in case a disk
// does tear a sector.
//
// The caller must be the file's only writer, as by a lock. Its temporary file then has one name, so that
// what a killed writer has left is removed without a search of the folder.
func WriteSmall(path string, data []byte) error {
	os.Remove(tempFor(path, onlyWriter))
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() || info.Size() != int64(len(data)) || len(data) > sectorSize {
		return replace(path, onlyWriter, Pieces(data), true)
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}

// Pieces returns a fill function that writes each piece in turn.
func Pieces(pieces ...[]byte) func(io.Writer) error {
	return func(w io.Writer) error {
		for _, piece := range pieces {
			if _, err := w.Write(piece); err != nil {
				return err
			}
		}
		return nil
	}
}

// IsLeftover reports whether name is that of a temporary file, which a killed writer leaves behind.
func IsLeftover(name string) bool {
	return strings.HasPrefix(name, ".") && strings.HasSuffix(name, tempSuffix)
}

func tempFor(path, writer string) string {
	return filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+"."+writer+tempSuffix)
}

func replace(path, writer string, fill func(io.Writer) error, durable bool) error {
	dir, temp := filepath.Dir(path), tempFor(path, writer)
	err := create(temp, fill, durable)
	if err == nil {
		err = rename(temp, path)
	}
	if err == nil && durable {
		err = syncDir(dir)
	}
	if err == nil {
		return nil
	}
	os.Remove(temp)
	// The temporary name would only puzzle the reader of the message.
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && pathErr.Path == temp {
		err = pathErr.Err
	} else if linkErr, ok := errors.AsType[*os.LinkError](err); ok {
		err = linkErr.Err
	}
	return fmt.Errorf("writing %s: %w", path, err)
}

func create(path string, fill func(io.Writer) error, durable bool) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	defer file.Close()
	buffered := bufio.NewWriterSize(file, bufferSize)
	if err := fill(buffered); err != nil {
		return err
	}
	if err := buffered.Flush(); err != nil {
		return err
	}
	if durable {
		if err := file.Sync(); err != nil {
			return err
		}
	}
	return file.Close()
}
