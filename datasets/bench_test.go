package datasets_test

import (
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

// BenchmarkLEAF loads FEMNIST, and ten copies of it under other names. Its
// alloc/decoded is everything allocated over the size of the samples.
func BenchmarkLEAF(b *testing.B) {
	for _, copies := range []int{1, 10} {
		dir := copyFEMNIST(b, copies)
		b.Run(fmt.Sprintf("%dx", copies), func(b *testing.B) {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			decoded := 0
			for b.Loop() {
				d, err := datasets.Load(dir, datasets.Options{})
				must(b, err)
				for _, s := range d.Shards {
					decoded += len(s.Train.Pixels) + len(s.Test.Pixels) + 2*(s.Train.Len()+s.Test.Len())
				}
			}
			runtime.ReadMemStats(&after)
			b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/float64(decoded), "alloc/decoded")
		})
	}
}

func copyFEMNIST(b *testing.B, copies int) string {
	paths, err := filepath.Glob(filepath.Join(realData(b, "femnist"), "*", "*.json.gz"))
	must(b, err)
	out := folder{}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(b, err)
		in, err := gzip.NewReader(strings.NewReader(string(data)))
		must(b, err)
		data, err = io.ReadAll(in)
		must(b, err)
		// Gzip members may follow one another, so only the names are zipped anew.
		pieces := strings.Split(string(data), `"f`)
		for i, piece := range pieces {
			pieces[i] = gzipped(piece)
		}
		for c := range copies {
			name := fmt.Sprintf("%s/%d_%s", filepath.Base(filepath.Dir(path)), c, filepath.Base(path))
			out[name] = strings.Join(pieces, gzipped(fmt.Sprintf(`"%df`, c)))
		}
	}
	return out.write(b)
}
