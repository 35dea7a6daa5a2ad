// Package bench measures what secure aggregation costs, by running whole rounds through the code
// that the runtime uses. Keys are exchanged and ranges known, as in any round after the first.
package bench

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"time"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

// MaxLength keeps a run within about 8 GB.
const MaxLength = 1 << 27

// A Config describes the rounds to measure.
type Config struct {
	Length     int     `json:"length"` // of the float32 model
	Clients    int     `json:"clients"`
	Bits       int     `json:"bits"`
	Decryptors int     `json:"decryptors"`
	Threshold  int     `json:"threshold"` // 0 for a majority
	Dropout    float64 `json:"dropout"`   // the fraction of clients that never upload
}

func (c Config) survivors() int { return c.Clients - int(math.Round(c.Dropout*float64(c.Clients))) }

func (c Config) check() error {
	switch {
	case c.Length < 1 || c.Length > MaxLength:
		return fmt.Errorf("the length is %d: give 1 to %d values", c.Length, MaxLength)
	case c.Clients < 2 || c.Clients > math.MaxUint16:
		return fmt.Errorf("a round of %d clients is not possible: give 2 to %d", c.Clients, math.MaxUint16)
	case c.Bits < 4 || c.Bits > 32:
		return fmt.Errorf("values of %d bits are not supported: give 4 to 32", c.Bits)
	case c.Decryptors < 1 || c.Decryptors > math.MaxUint8:
		return fmt.Errorf("a committee of %d decryptors is not possible: give 1 to %d", c.Decryptors, math.MaxUint8)
	case !(c.Dropout >= 0 && c.Dropout <= 1) || c.survivors() < 2:
		return fmt.Errorf("the dropout is %g: give a fraction that leaves at least 2 of the %d clients", c.Dropout, c.Clients)
	}
	return nil
}

// Run measures rounds of c. Meanwhile it sets the process's threads and kernel level, so nothing
// else should be running. A wrong sum is no error: it is in the report.
func Run(ctx context.Context, c Config) (Report, error) {
	if err := c.check(); err != nil {
		return Report{}, err
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	f, err := newFederation(ctx, c)
	if err != nil {
		return Report{}, err
	}
	r := Report{Config: c, Survivors: c.survivors(), Kernel: cpu.Active().String(), Exact: true, PlainBytes: 4 * c.Length}
	if err := f.timeClient(ctx, &r); err != nil {
		return Report{}, err
	}
	err = repeat(ctx, 1, 5, 3*time.Second, func() error {
		o, err := f.round(ctx)
		if err == nil {
			r.add(o)
		}
		return err
	})
	return r, err
}

// repeat calls do at least least times, and then up to most times while the budget lasts.
func repeat(ctx context.Context, least, most int, budget time.Duration, do func() error) error {
	start := time.Now()
	for i := 0; i < least || i < most && time.Since(start) < budget; i++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := do(); err != nil {
			return err
		}
	}
	return nil
}

// Milliseconds is a measured time. It is 0 until something is measured.
type Milliseconds float64

// since returns the time since start, which even a coarse clock does not make 0.
func since(start time.Time) Milliseconds {
	return Milliseconds(max(time.Since(start), 1)) / Milliseconds(time.Millisecond)
}

// keepBest lowers m to trial. Other work on the machine only ever adds time, so the best of
// several trials is the steadiest figure.
func (m *Milliseconds) keepBest(trial Milliseconds) {
	if *m == 0 || trial < *m {
		*m = trial
	}
}
