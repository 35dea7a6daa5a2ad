package fl

import (
	"fmt"
	"time"
)

const (
	maxCohort      = 65535
	maxConfigBytes = 1 << 20
	minIdleTimeout = 100 * time.Millisecond
	maxTimeout     = 30 * 24 * time.Hour
)

func within[T int | time.Duration](what string, value, least, most T) error {
	if value < least || value > most {
		return fmt.Errorf("%s: %v is out of range: use %v to %v", what, value, least, most)
	}
	return nil
}
