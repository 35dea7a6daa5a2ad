package shelf

import (
	"bytes"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/internal/spool"
	"github.com/nfsa-fl/nfsa/tensor"
)

func spooled(pieces [][]byte) *spool.Spool {
	s := spool.New(spool.Least)
	for _, piece := range pieces {
		_, _ = s.Write(piece)
	}
	return s
}

func TestLargeModelIsChangedOnDiskAndOutlastsItsBase(t *testing.T) {
	before := []tensor.Tensor{
		tensor.New("odd", []int{3}, []uint8{1, 2, 3}), tensor.Zeros("large", tensor.Float64, []int{spool.Least/8 + 1}), tensor.New("head", nil, []float64{1}),
	}
	copy(before[1].Data[spool.Least-4:], "the seam")
	after := slices.Clone(before)
	after[2] = tensor.New("head", nil, []float64{2})
	whole, _ := tensor.Encode(before, nil)
	base, err := Decode(spooled(whole))
	if err != nil {
		t.Fatal(err)
	}
	changes := [][]byte{{0, 0, 255}, after[2].Data}
	if _, err := base.Apply(spooled(changes[:1])); err == nil {
		t.Error("changes that are cut short were applied")
	}
	next, err := base.Apply(spooled(changes))
	runtime.GC()
	runtime.GC() // the base's file has gone
	own := next.Copy()
	own[0].Data[0]++
	_, misaligned := tensor.Values[float64](next.Tensors[2])
	if err != nil || misaligned != nil || !slices.EqualFunc(next.Tensors, after, tensor.Tensor.Equal) || !own[1].Equal(after[1]) || bytes.Equal(own[0].Data, after[0].Data) {
		t.Errorf("got %v with errors %v and %v", next.Tensors, err, misaligned)
	}
	next.Rest()
}

func mappedBytes(t *testing.T) int {
	status, _ := os.ReadFile("/proc/self/status")
	kilobytes := regexp.MustCompile(`Rss(?:File|Shmem):\s*(\d+)`).FindAllSubmatch(status, -1)
	if len(kilobytes) != 2 {
		t.Skip("this system does not say how much of its files a process holds")
	}
	file, _ := strconv.Atoi(string(kilobytes[0][1]))
	shared, _ := strconv.Atoi(string(kilobytes[1][1]))
	return (file + shared) << 10
}

func TestSkimmedModelLeavesTheMemoryBeforeItsReaderEnds(t *testing.T) {
	whole, _ := tensor.Encode([]tensor.Tensor{tensor.Zeros("w", tensor.Uint8, []int{spool.Least})}, nil)
	m, _ := Decode(spooled(whole))
	half := mappedBytes(t) + spool.Least/2
	if bytes.Contains(m.Tensors[0].Data, []byte{1}) || mappedBytes(t) < half {
		t.Fatal("reading the model has taken no memory")
	}
	defer m.Skim()()
	for deadline := time.Now().Add(time.Minute); mappedBytes(t) >= half; time.Sleep(skimEvery) {
		if time.Now().After(deadline) {
			t.Fatal("the model is still in memory")
		}
	}
}
