package stage

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func privateAttempt(values, clients int, b privacy.Budget) (Attempt, []*secagg.Decryptor) {
	a, committee := sampleAttempt(5)
	a.Model, a.Clients = []tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{values})}, clients
	a.Privacy = must(privacy.NewPlan(b, privacy.Study{Rounds: 100, CorruptClients: 1}))
	return a, committee
}

func TestPrivateSlotsAreTheNarrowestThatCostUnderOnePercent(t *testing.T) {
	for _, c := range []struct{ values, clients, bits int }{{10, 3, 16}, {20_000, 260, 23}, {817_872, 100, 24}} {
		a, _ := privateAttempt(c.values, c.clients, privacy.Budget{Epsilon: 8})
		layout, bits, err := a.PrivateLayout()
		if err != nil || bits != c.bits || layout.Overhead() >= 0.01 {
			t.Errorf("%+v: %d bits, %v", c, bits, err)
		}
		if size := must(NewServer(a)).MaxUploadSize(); c.values > 100_000 && float64(size) > 0.86*4*float64(c.values) {
			t.Errorf("%+v: an upload has %d bytes", c, size)
		}
	}
}

// With few of many clients needed, one share of the noise is far beyond one client's part of a slot.
func TestNoiseIsNotHeldToOneClientsLimit(t *testing.T) {
	const values = 20_000
	a, committee := privateAttempt(values, 100, privacy.Budget{Epsilon: 8, Clip: 1})
	a.MinSurvivors = 3
	s := must(NewServer(a))
	offer := must(ParseOffer(s.Offer(), a.Model))
	if noise := must(offer.Private().Encode(nil, privacy.Contribution{})); slices.Max(noise) <= offer.Round().Params().Limit() {
		t.Fatalf("the noise reaches %d, within the limit of %d", slices.Max(noise), offer.Round().Params().Limit())
	}
	for range 2 {
		must(0, s.Add(must(offer.UploadPrivate(nil, must(secagg.NewClient()), privacy.Contribution{}))))
	}
	var streamed bytes.Buffer
	must(must(offer.StreamPrivate(must(secagg.NewClient()), privacy.Contribution{})).WriteTo(&streamed))
	must(0, s.Add(streamed.Bytes()))
	var squares float64
	for _, x := range must(tensor.Values[float32](finish(t, s, committee).Tensors[0])) {
		squares += float64(x) * float64(x)
	}
	// Six deviations of the estimate, and the 1% that integers may cost.
	if got, want := math.Sqrt(squares/values), a.Privacy.Multiplier*math.Sqrt(3.0/2)/3; math.Abs(got/want-1) > 6/math.Sqrt(2*values)+0.01 {
		t.Errorf("the noise is %g, want %g", got, want)
	}
}

func TestUpdatesAndContributionsDoNotMix(t *testing.T) {
	a, _ := privateAttempt(2, 3, privacy.Budget{Epsilon: 8})
	client := must(secagg.NewClient())
	_, err := must(ParseOffer(must(NewServer(a)).Offer(), a.Model)).Upload(nil, client, quantize.Update{Tensors: a.Model, Weight: 1})
	a.Privacy = nil
	_, other := must(ParseOffer(must(NewServer(a)).Offer(), a.Model)).UploadPrivate(nil, client, privacy.Contribution{})
	_, streamed := must(ParseOffer(must(NewServer(a)).Offer(), a.Model)).StreamPrivate(client, privacy.Contribution{})
	if err == nil || other == nil || streamed == nil || !strings.Contains(err.Error(), "clipped contribution") {
		t.Errorf("the errors are %v, %v and %v", err, other, streamed)
	}
}
