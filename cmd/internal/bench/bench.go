// Package bench measures what secure aggregation costs, by running whole rounds through the code
// that the runtime uses. Keys are exchanged and ranges known, as in any round after the first.
//
// While it measures, it sets the process's threads and kernel level and reads the process's CPU
// time, so nothing else should be running in the process.
package bench

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"time"

	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// A Config describes the rounds to measure.
type Config struct {
	Bits       int     `json:"bits"`
	Decryptors int     `json:"decryptors"`
	Threshold  int     `json:"threshold"`         // 0 for a majority
	Packing    int     `json:"packing"`           // 0 or 1 for none
	Dropout    float64 `json:"dropout"`           // the fraction of clients, the last ones, that never upload
	Compact    bool    `json:"compact,omitempty"` // Bits then has no effect, unless there is a budget
}

func (c Config) check(clients int) (survivors int, err error) {
	survivors = clients - int(math.Round(c.Dropout*float64(clients)))
	switch {
	case c.Bits < 4 || c.Bits > 32:
		return 0, fmt.Errorf("values of %d bits are not supported: give 4 to 32", c.Bits)
	case c.Decryptors < 1 || c.Decryptors > math.MaxUint8:
		return 0, fmt.Errorf("a committee of %d decryptors is not possible: give 1 to %d", c.Decryptors, math.MaxUint8)
	case !(c.Dropout >= 0 && c.Dropout <= 1) || survivors < 2:
		return 0, fmt.Errorf("the dropout is %g: give a fraction that leaves at least 2 of the %d clients", c.Dropout, clients)
	}
	return survivors, nil
}

// Run measures rounds that sum u. A wrong sum is no error: it is in the report.
func Run(ctx context.Context, u Updates, c Config) (Report, error) {
	reports, err := compare(ctx, 4*time.Second, setup{u, c, true})
	if err != nil {
		return Report{}, err
	}
	return reports[0], nil
}

// Round is Run for one round, without the client's separate trials.
func Round(ctx context.Context, u Updates, c Config) (Report, error) {
	reports, err := compare(ctx, 0, setup{u, c, false})
	if err != nil {
		return Report{}, err
	}
	return reports[0], nil
}

type setup struct {
	Updates
	Config
	timeClient bool
}

func compare(ctx context.Context, budget time.Duration, setups ...setup) ([]Report, error) {
	federations := make([]*federation, len(setups))
	for i, s := range setups {
		f, err := newFederation(ctx, s.Updates, s.Config)
		if err != nil {
			return nil, err
		}
		federations[i], f.trials = f, s.timeClient
	}
	return takeTurns(ctx, 1, 5, budget, federations...)
}

// takeTurns measures the federations in turns, so that a change in the machine's load touches them
// all. It repeats the turns while the budget lasts.
func takeTurns(ctx context.Context, least, most int, budget time.Duration, federations ...*federation) ([]Report, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	reports := make([]Report, len(federations))
	for i, f := range federations {
		length := len(f.updates.global)
		reports[i] = Report{
			Version: 1, Length: length, Clients: len(f.updates.weights), Config: f.config, Survivors: len(f.survivors),
			Kernel: cpu.Active().String(), Exact: true, PlainBytes: 4 * length,
		}
	}
	err := stopwatch.Repeat(ctx, least, most, budget, func() error {
		for i, f := range federations {
			if f.trials {
				if err := f.timeClient(ctx, &reports[i]); err != nil {
					return err
				}
			}
			o, err := f.round(ctx)
			if err != nil {
				return err
			}
			reports[i].add(o)
			f.outcomes = append(f.outcomes, o)
		}
		return nil
	})
	return reports, err
}
