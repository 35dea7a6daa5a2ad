package datasets

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
)

// An entry is a file that may hold data.
type entry struct {
	fsys fs.FS // nil for a file on disk
	path string
	test bool // it belongs to the test set
}

// name is the file's name as formats match it: in lower case, without ".gz".
func (e entry) name() string {
	return strings.TrimSuffix(strings.ToLower(filepath.Base(e.path)), ".gz")
}

// size returns the bytes that a file takes on disk. It is 0 for one that read will fail on.
func (e entry) size() int64 {
	if info, err := os.Stat(e.path); err == nil && e.fsys == nil {
		return info.Size()
	}
	return 0
}

// checkSize refuses a file that is over limit even before gunzip.
func (e entry) checkSize(limit int64) error {
	if e.size() > limit {
		return overLimit(limit)
	}
	return nil
}

// read hands the file's content to use. Gzip is known by its content, since
// browsers unpack a download and keep its name.
func (e entry) read(use func(io.Reader) error) error {
	f, err := e.open()
	if err != nil {
		return err
	}
	defer f.Close()
	in := bufio.NewReader(f)
	head, _ := in.Peek(64) // an error comes again from Read
	switch start := strings.ToLower(string(head)); {
	case strings.HasPrefix(start, "version https://git-lfs"):
		return errors.New("this is a Git LFS pointer, not the data: run git lfs pull")
	case strings.HasPrefix(start, "<!doctype html"), strings.HasPrefix(start, "<html"):
		return errors.New("this is a web page, not the data: download the file again")
	case !strings.HasPrefix(string(head), "\x1f\x8b"):
		return use(&cappedReader{in, maxFileSize})
	}
	unzipped, err := gzip.NewReader(in)
	if err != nil {
		return err
	}
	return use(&cappedReader{unzipped, maxFileSize})
}

func (e entry) open() (io.ReadCloser, error) {
	if e.fsys != nil {
		return e.fsys.Open(e.path)
	}
	return os.Open(e.path)
}

// readAll returns the content of a file of at most limit bytes.
func (e entry) readAll(limit int64) (data []byte, err error) {
	if err := e.checkSize(limit); err != nil {
		return nil, err
	}
	err = e.read(func(r io.Reader) error {
		data, err = io.ReadAll(&cappedReader{r, limit})
		if errors.Is(err, errTooLarge) {
			return overLimit(limit)
		}
		return err
	})
	return data, err
}

// blame puts the file's path before an error.
func (e entry) blame(err error) error {
	var named *fs.PathError
	switch {
	case err == nil, errors.As(err, &named):
		return err
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF):
		return fmt.Errorf("%s: the file is empty or cut short: copy or download it again", e.path)
	}
	return fmt.Errorf("%s: %w", e.path, err)
}

// A cappedReader fails, where io.LimitReader would end quietly.
type cappedReader struct {
	r    io.Reader
	left int64
}

func (c *cappedReader) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	if c.left -= int64(n); c.left < 0 {
		return 0, errTooLarge
	}
	return n, err
}

// inParallel calls do for 0 to n-1 on all cores, and returns the error of the
// lowest index, so that the message does not depend on timing.
func inParallel(n int, do func(i int) error) error {
	var (
		next    atomic.Int64
		failed  atomic.Bool
		workers sync.WaitGroup
		errs    = make([]error, n)
	)
	for range min(n, runtime.GOMAXPROCS(0)) {
		workers.Go(func() {
			for !failed.Load() {
				i := int(next.Add(1) - 1)
				if i >= n {
					return
				}
				if errs[i] = do(i); errs[i] != nil {
					failed.Store(true)
				}
			}
		})
	}
	workers.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// surveyEach runs a format's first pass over entries.
func surveyEach[T any](entries []entry, survey func(entry) (T, error)) ([]T, error) {
	for _, e := range entries {
		if err := e.checkSize(maxFileSize); err != nil {
			return nil, e.blame(err)
		}
	}
	results := make([]T, len(entries))
	return results, inParallel(len(entries), func(i int) (err error) {
		results[i], err = survey(entries[i])
		return entries[i].blame(err)
	})
}
