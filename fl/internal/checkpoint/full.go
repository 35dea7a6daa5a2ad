package checkpoint

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"syscall"
)

// isFull reports whether err is for lack of room: a full disk, a quota or a limit on file size.
func isFull(err error) bool {
	codes := []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}
	if runtime.GOOS == "windows" {
		const handleDiskFull, diskFull, fileTooLarge, quotaExceeded = 39, 112, 223, 1295
		codes = []syscall.Errno{handleDiskFull, diskFull, fileTooLarge, quotaExceeded}
	}
	code, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains(codes, code)
}

// explain adds what to do next to an error for lack of room.
func explain(err error) error {
	if isFull(err) {
		return fmt.Errorf("the disk is full (%w): the rounds saved so far are intact, so free some space and go on with --resume", err)
	}
	return err
}
