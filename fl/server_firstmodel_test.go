package fl_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

func withMask(value float64) fl.Parameters {
	mask := tensor.Zeros("mask", tensor.Float16, []int{700})
	mask.WriteFloats([]float64{value}, 699)
	return append(zeros(2), mask)
}

func TestFailedRunNamesWhatIsNotFiniteInTheFirstModel(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		for _, value := range []float64{math.NaN(), math.Inf(1)} {
			for _, given := range []fl.Parameters{withMask(value), nil} {
				f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: given, Aggregation: stage, MinClients: 3})
				spreads := stepper(1).after(func(u *fl.Update) { u.Parameters[0].WriteFloats([]float64{value}, 0) })
				for i := range 3 {
					f.join(fmt.Sprint("c", i), initializer{spreads, withMask(value)})
				}
				wantText(t, f.end(), fmt.Sprintf(`the first model holds %v in tensor "mask"`, value))
				if warned := strings.Contains(f.log.String(), "the first model holds NaN"); warned != math.IsNaN(value) {
					t.Errorf("%v: warned is %v", value, warned)
				}
			}
		}
	})
}

func TestFirstModelThatHasTrainedIsNotBlamed(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 2, MaxFailures: 1, Parameters: withMask(math.NaN()), Aggregation: fl.Plain{}, MinClients: 1})
	once := stepper(1)
	once.fit = func(ctx context.Context, task fl.Task) (fl.Update, error) {
		if task.Round > 1 {
			return fl.Update{}, fl.Decline("it is tired")
		}
		return stepper(1).fit(ctx, task)
	}
	f.join("c", once)
	if wantText(t, f.end(), "it is tired"); f.reports[0].Status != fl.RoundOK || strings.Contains(f.end().Error(), "first model") {
		t.Errorf("got %v after %+v", f.end(), f.reports[0])
	}
}

func TestLoadModelRefusesByTheHeader(t *testing.T) {
	const size = 65 << 30
	header := fmt.Sprintf(`{"w":{"dtype":"U8","shape":[%d],"data_offsets":[0,%[1]d]}}`, size)
	start := string(binary.LittleEndian.AppendUint64(nil, uint64(len(header)))) + header
	path := write(t, start)
	if err := os.Truncate(path, int64(len(start))+size); err != nil {
		t.Fatal(err)
	}
	_, err := fl.LoadModel(path)
	wantText(t, err, path, "take 69793218560 bytes, over the limit of 68719476736")
}
