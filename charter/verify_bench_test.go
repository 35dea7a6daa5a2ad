package charter

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

// BenchmarkVerified times a round after the first, with the LSTM's 817,872 values and a cohort of 100, of
// whom 10 upload. With -cpu 1, its times are processor times.
func BenchmarkVerified(b *testing.B) {
	var model []tensor.Tensor
	for i, shape := range [][]int{{80, 8}, {1024, 8}, {1024, 256}, {1024}, {1024, 256}, {1024, 256}, {1024}, {80, 256}, {80}} {
		model = append(model, tensor.Zeros(fmt.Sprint("layer", i), tensor.Float32, shape))
		model[i].WriteFloats([]float64{rand.Float64()}, 0) // or they would pass for tied weights
	}
	var names []string
	for i := range 100 {
		names = append(names, fmt.Sprint(i, "-site"))
	}
	for _, compact := range []bool{false, true} {
		c := newCourse(func(t *Terms) {
			t.Model, t.Clients, t.Committee, t.Aggregation.Compact = ModelOf(model), keysOf(names...), Committee{}, compact
		})
		c.state.Model, c.uploaders = model, names[:10]
		server, sum := c.play(1).unmask(2)
		claim := must(server.Claim(sum, State{Model: sum.Tensors}))
		offer, u := c.begin(2).Offer(), c.updateOf("last", 2)
		masker, member := must(secagg.NewClient()), c.member(names[0])

		b.Run(fmt.Sprint("site/compact=", compact), func(b *testing.B) {
			for b.Loop() {
				clear(c.ledgers)
				must(must(c.party(names[99], RoleClient).Accept(offer, c.task())).Upload(nil, masker, u))
			}
		})
		b.Run(fmt.Sprint("member/compact=", compact), func(b *testing.B) {
			for b.Loop() {
				_, _, err := member.Certify(claim.Bytes(), c.state, takeMean)
				must(0, err)
			}
			b.ReportMetric(float64(len(claim.Bytes())), "claim-bytes")
		})
	}
}
