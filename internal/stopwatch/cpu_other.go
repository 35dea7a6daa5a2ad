//go:build !linux && !darwin

package stopwatch

import "time"

func cpuTime() time.Duration { return wallTime() }
