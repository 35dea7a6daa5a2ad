package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// FreshFolder makes a folder under parent that no other run has, named for the time. Calling tidy
// removes what it made, if that is still empty.
func FreshFolder(parent string) (dir string, tidy func(), err error) {
	_, missing := os.Stat(parent)
	tidy = func() {
		if os.Remove(dir) == nil && missing != nil {
			os.Remove(parent)
		}
	}
	stem := filepath.Join(parent, time.Now().Format("2006-01-02-150405"))
	err = os.MkdirAll(parent, 0o777)
	for dir, n := stem, 2; err == nil; dir, n = fmt.Sprintf("%s-%d", stem, n), n+1 {
		if err = os.Mkdir(dir, 0o777); err == nil {
			return dir, tidy, nil
		} else if errors.Is(err, fs.ErrExist) {
			err = nil
		}
	}
	return "", nil, fmt.Errorf("making a folder for the run: %w: choose one with --out", err)
}
