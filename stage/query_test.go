package stage

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func sampleReply(x float64, rows int64) []tensor.Tensor {
	return []tensor.Tensor{tensor.New("rows", nil, []int64{rows}), tensor.New("sums", []int{1, 2}, []float64{x, -x})}
}

func sampleQuery(plan *privacy.Plan) (Attempt, []*secagg.Decryptor) {
	a, committee := sampleAttempt(3)
	a.Model, a.Privacy, a.Query = nil, plan, &Query{Like: sampleReply(0, 0), Norm: 5}
	return a, committee
}

func queryPlan() *privacy.Plan {
	budget := privacy.Budget{Epsilon: 8, Clip: 0.01, Metrics: map[string]privacy.Range{"loss": {High: 1}}}
	return must(privacy.NewPlan(budget, privacy.Study{Rounds: 2, CorruptClients: 1}))
}

func TestAQueryGivesTheTotal(t *testing.T) {
	a, committee := sampleQuery(nil)
	s := must(NewServer(a))
	for _, x := range []float64{1e300, 0.1, -1e300} {
		upload := must(must(ParseQuery(s.Offer(), Hash(nil))).UploadReply(nil, must(secagg.NewClient()), sampleReply(x, 1<<60+1)))
		if len(upload) > s.MaxUploadSize() {
			t.Errorf("the upload has %d bytes, and the most is %d", len(upload), s.MaxUploadSize())
		}
		must(0, s.Add(upload))
	}
	got := finish(t, s, committee).Total
	for i, want := range sampleReply(0.1, 3<<60+3) {
		if !got.Tensors[i].Equal(want) {
			t.Errorf("got %v %x, want %x", got.Tensors[i], got.Tensors[i].Data, want.Data)
		}
	}
}

// Two replies are far beyond the norm, and one is within it. The plan's own norm and metrics play no part.
func TestAPrivateQueryIsClippedAndNoised(t *testing.T) {
	const values, norm = 20_000, 5
	reply := func(first float64) []tensor.Tensor {
		return []tensor.Tensor{tensor.New("x", []int{values}, append([]float64{3 * first, 4 * first}, make([]float64, values-2)...))}
	}
	plan := must(privacy.NewPlan(privacy.Budget{Epsilon: 500, Clip: 0.01, Metrics: queryPlan().Metrics}, privacy.Study{Rounds: 1, CorruptClients: 1}))
	a, committee := sampleQuery(plan)
	a.Query.Like = reply(0)
	s := must(NewServer(a))
	for _, first := range []float64{1e100, 1000, 0.5} {
		offer := must(ParseQuery(s.Offer(), Hash(nil)))
		must(0, s.Add(must(offer.UploadPrivate(nil, must(secagg.NewClient()), must(offer.ClipReply(reply(first)))))))
	}
	total := finish(t, s, committee).Total
	got := must(tensor.Values[float64](total.Tensors[0]))
	// Any two of the three shares make up the whole.
	if want := plan.Multiplier * norm * math.Sqrt(3.0/2); total.Deviation < want || total.Deviation > 1.001*want {
		t.Errorf("the deviation is said to be %g, want %g", total.Deviation, want)
	}
	// Each of these three is beyond 6 of its own deviations once in 500 million runs.
	if math.Abs(got[0]-7.5) > 6*total.Deviation || math.Abs(got[1]-10) > 6*total.Deviation {
		t.Errorf("got %v, want 7.5 and 10, give or take %g", got[:2], total.Deviation)
	}
	var variance float64
	for _, x := range got[2:] {
		variance += x * x / (values - 2)
	}
	if ratio := math.Sqrt(variance) / total.Deviation; math.Abs(ratio-1) > 6/math.Sqrt(2*values) {
		t.Errorf("the noise is %g times what is said", ratio)
	}
}

func TestAQueryAndAnUpdateAreNeverTakenForEachOther(t *testing.T) {
	for _, plan := range []*privacy.Plan{nil, queryPlan()} {
		query, _ := sampleQuery(plan)
		training, _ := sampleAttempt(3)
		training.Privacy = plan
		queryOffer, trainingOffer := must(NewServer(query)).Offer(), must(NewServer(training)).Offer()
		if _, err := ParseOffer(queryOffer, nil); !errors.Is(err, errQuery) {
			t.Errorf("a query's offer as training: %v", err)
		}
		if _, err := ParseQuery(trainingOffer, Hash(training.Model)); !errors.Is(err, errNoQuery) {
			t.Errorf("training's offer as a query: %v", err)
		}
		if _, err := must(ParseQuery(queryOffer, Hash(nil))).Upload(nil, must(secagg.NewClient()), quantize.Update{Weight: 1}); !errors.Is(err, errQuery) {
			t.Errorf("an update to a query: %v", err)
		}
		if _, err := must(ParseOffer(trainingOffer, training.Model)).UploadReply(nil, must(secagg.NewClient()), nil); !errors.Is(err, errNoQuery) {
			t.Errorf("a reply to training: %v", err)
		}
	}
}

func TestAPrivateQueryTakesNoReplyWithoutNoise(t *testing.T) {
	a, _ := sampleQuery(queryPlan())
	offer := must(ParseQuery(must(NewServer(a)).Offer(), Hash(nil)))
	if _, err := offer.UploadReply(nil, must(secagg.NewClient()), sampleReply(1, 1)); !errors.Is(err, errPrivate) {
		t.Errorf("got %v", err)
	}
}

func TestTheLabelBindsAQuerysShapesAndNorm(t *testing.T) {
	a, _ := sampleQuery(queryPlan())
	offer := must(NewServer(a)).Offer()
	for _, change := range [][2]string{{"[1,2]", "[2,1]"}, {"rows", "rats"}, {`"norm":5`, `"norm":6`}} {
		_, err := ParseQuery(bytes.Replace(offer, []byte(change[0]), []byte(change[1]), 1), Hash(nil))
		if err == nil || !strings.Contains(err.Error(), "label is for another") {
			t.Errorf("%s: got %v", change, err)
		}
	}
}

func TestAQueryThatCannotBeMade(t *testing.T) {
	byExample := must(privacy.NewPlan(privacy.Budget{Epsilon: 8, Unit: privacy.Example, SampleRate: 1, Examples: 10}, privacy.Study{Rounds: 1}))
	for want, change := range map[string]func(*Attempt){
		"no numbers":            func(a *Attempt) { a.Query.Like = nil },
		"not of its evaluation": func(a *Attempt) { a.Evaluate = true },
		"norm of a reply is 0":  func(a *Attempt) { a.Privacy, a.Query.Norm = queryPlan(), 0 },
		`by "example"`:          func(a *Attempt) { a.Privacy = byExample },
	} {
		a, _ := sampleQuery(nil)
		change(&a)
		if _, err := NewServer(a); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// A queryFixture has an exact and a private offer, and three clients' vectors for the first.
type queryFixture struct {
	Exact, Private string
	Vectors        [][]int32
}

func readQueryFixture() (f queryFixture) {
	must(0, json.Unmarshal(must(os.ReadFile("testdata/query-v3.json")), &f))
	return f
}

func TestTheFormatOfAQuery(t *testing.T) {
	f := readQueryFixture()
	for saved, plan := range map[string]*privacy.Plan{f.Exact: nil, f.Private: queryPlan()} {
		offer := must(ParseQuery(must(hex.DecodeString(saved)), Hash(nil)))
		a, _ := sampleQuery(plan)
		now := must(NewServer(a))
		if offer.Round().Context() != now.Round().Context() || offer.Round().Params().Config() != now.Round().Params().Config() {
			t.Errorf("the offer is no longer made as it was: %q", now.Offer())
		}
	}
	a, _ := sampleQuery(nil)
	s := must(NewServer(a))
	sum := make([]int32, len(f.Vectors[0]))
	for _, vector := range f.Vectors {
		for i, v := range vector {
			sum[i] += v
		}
	}
	for i, want := range sampleReply(0.875, 6) {
		if got := must(s.decodeQuery(sum)).Total.Tensors[i]; !got.Equal(want) {
			t.Errorf("got %v %x, want %x", got, got.Data, want.Data)
		}
	}
}

func FuzzQuery(f *testing.F) {
	saved := readQueryFixture()
	f.Add(must(hex.DecodeString(saved.Exact)))
	f.Add(must(hex.DecodeString(saved.Private)))
	f.Fuzz(func(t *testing.T, data []byte) {
		// The label would refuse any change, so this stops short of it.
		terms, rest, err := cutTerms(data)
		o := new(Offer)
		if err == nil {
			o.round, err = secagg.ParseRound(rest)
		}
		if err == nil && isQuery(terms.layout) && o.parseQuery(terms.layout[1:]) == nil && (o.private == nil) == (o.query.exact == nil) {
			t.Error("the offer must be either exact or private")
		}
	})
}
