//go:build linux || darwin

package stopwatch

import (
	"time"

	"golang.org/x/sys/unix"
)

func cpuTime() time.Duration {
	var t unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t); err != nil {
		return wallTime()
	}
	return time.Duration(t.Nano())
}
