package fl_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

var measureTraffic = flag.Bool("traffic", false, "count the bytes of docs/figures/benchmarks.md, with cohorts of up to 100")

func shaped(shapes ...[]int) (model fl.Parameters) {
	for i, shape := range shapes {
		model = append(model, tensor.Zeros(fmt.Sprint("t", i), tensor.Float32, shape))
	}
	shift(model, rand.New(rand.NewPCG(1, 2)).NormFloat64)
	return model
}

func TestTraffic(t *testing.T) {
	if !*measureTraffic {
		t.Skip("it takes -traffic")
	}
	gates, bias := []int{1024, 256}, []int{1024}
	lstm := shaped([]int{80, 8}, []int{1024, 8}, gates, bias, bias, gates, gates, bias, bias, []int{80, 256}, []int{80})
	cnn := shaped([]int{8, 1, 3, 3}, []int{8}, []int{4, 8, 3, 3}, []int{4}, []int{32, 576}, []int{32}, []int{10, 32}, []int{10})
	exact, compact := fl.NFSA{}, fl.NFSA{Compact: true}
	for _, c := range []struct {
		name        string
		model       fl.Parameters
		clients     int
		aggregation fl.Aggregation
		frozen      bool
		most        toll
	}{
		{"lstm, plain", lstm, 100, fl.Plain{}, false, toll{1.01, 1.02}},
		{"lstm, default", lstm, 100, exact, false, toll{1.13, 1.02}},
		{"lstm, compact", lstm, 100, compact, false, toll{0.33, 0.15}},
		{"lstm, default, all but the last layer frozen", lstm, 100, exact, true, toll{0.06, 0.03}},
		{"cnn, default", cnn, 20, exact, false, toll{1.9, 1.06}},
		{"cnn, compact", cnn, 20, compact, false, toll{0.7, 0.2}},
	} {
		t.Run(c.name, func(t *testing.T) {
			config := fl.ServerConfig{Rounds: 4, Parameters: c.model, Aggregation: c.aggregation, MinClients: c.clients}
			m := serveMetered(t, config, 5)
			for i := 1; i <= c.clients; i++ {
				tr, node := jitterer(i), fl.NodeConfig{Server: m.url, Name: fmt.Sprint("c", i)}
				if fit := tr.fit; c.frozen {
					tr.fit = func(ctx context.Context, task fl.Task) (fl.Update, error) {
						all := task.Parameters
						task.Parameters = all[len(all)-2:]
						u, err := fit(ctx, task)
						u.Parameters = all
						return u, err
					}
				}
				if i == 1 {
					node.Server = m.link.url
				}
				join(t, tr, node)
			}
			m.finish()
			t.Logf("up and down, in sizes of the model, by round: %.4f", m.tolls[1:])
			if got := m.tolls[3]; got.up > c.most.up || got.down > c.most.down || m.reports[2].Clients != c.clients || m.reports[2].Skipped > 0 {
				t.Errorf("round 3 moved %.4f with %d clients, want at most %v", got, m.reports[2].Clients, c.most)
			}
		})
	}
}
