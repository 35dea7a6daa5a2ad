package checkpoint

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"os"
)

// A history is the open history.jsonl, whose first length bytes are committed.
type history struct {
	file   *os.File // not in append mode, in which Windows cannot truncate
	length int64
	sum    hash.Hash
}

func openHistory(path string) (*history, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	h := &history{file: file, sum: sha256.New()}
	if h.length, err = io.Copy(h.sum, file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return h, nil
}

// append puts line on disk, if it is not empty, and calls commit with the mark of the history so
// far. If either fails, it takes the line back.
func (h *history) append(line []byte, commit func(mark) error) error {
	line = bytes.TrimSpace(line)
	if bytes.ContainsRune(line, '\n') {
		return errors.New("a line of history holds a line break")
	}
	sum, err := h.sum.(hash.Cloner).Clone()
	if err != nil {
		return err
	}
	if len(line) > 0 {
		line = append(bytes.Clone(line), '\n')
		sum.Write(line)
		if _, err = h.file.WriteAt(line, h.length); err == nil {
			err = h.file.Sync()
		}
	}
	length := h.length + int64(len(line))
	if err == nil {
		err = commit(mark{uint64(length), [sha256.Size]byte(sum.Sum(nil))})
	}
	if err != nil {
		return errors.Join(err, h.file.Truncate(h.length))
	}
	h.length, h.sum = length, sum
	return nil
}

func (h *history) read(each func(line []byte) error) error {
	lines := bufio.NewReader(io.NewSectionReader(h.file, 0, h.length))
	for {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := each(line[:len(line)-1]); err != nil {
			return err
		}
	}
}
