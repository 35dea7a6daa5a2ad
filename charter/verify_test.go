package charter

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// twins has two tensors of one shape, which a compact round rotates.
func twins() []tensor.Tensor {
	model := []tensor.Tensor{tensor.Zeros("u", tensor.Float32, []int{32, 32}), tensor.Zeros("v", tensor.Float32, []int{32, 32})}
	model[1].WriteFloats([]float64{1}, 0)
	return model
}

// takeMean is FedAvg's step.
func takeMean(_ int, _ State, mean stage.Result) (State, error) {
	return State{Model: mean.Tensors}, nil
}

// A course is a verified study of sites a to d, of whom a to c are the committee, and how far it has come.
type course struct {
	*study
	standing  Standing
	state     State
	uploaders []string
	tied      bool // sites change all tensors alike
}

func newCourse(amend func(*Terms)) *course {
	terms := Terms{Rounds: 9, Model: ModelOf(twins()), Clients: keysOf("a", "b", "c", "d"), Committee: Committee{Members: []string{"a", "b", "c"}}, Verify: new(Verify)}
	amend(&terms)
	return &course{study: newStudy(terms), state: State{Model: twins()}, uploaders: []string{"a", "b", "c", "d"}}
}

func exactly(*Terms)     {}
func compactly(t *Terms) { t.Aggregation.Compact = true }

func (c *course) task() Task { return Task{Model: c.state.Model, Hash: [32]byte{1}} }

func (c *course) seated() (seats []Seat) {
	for name, d := range c.decryptors {
		seats = append(seats, must(c.member(name).Seat(d.PublicKey())))
	}
	return seats
}

func (c *course) begin(round int) *Server {
	return must(c.NewServerFrom(c.standing, stage.Attempt{Round: round, Model: c.state.Model, ModelHash: c.task().Hash, Clients: len(c.terms.Clients)}, c.seated()))
}

// beginUnder returns the offer of a server that changes the attempt which the standing gives.
func (c *course) beginUnder(round int, change func(*stage.Attempt)) []byte {
	f := c.begin(round).verified.footing
	a := c.attemptFrom(stage.Attempt{Round: round, Model: c.state.Model, ModelHash: f.bind(c.task().Hash), Clients: len(c.terms.Clients)}, f)
	change(&a)
	return appendVerifiedOffer(c.standing, must(c.newServer(a, c.seated())).Offer())
}

func (c *course) updateOf(name string, round int) quantize.Update {
	random, u := rand.New(rand.NewPCG(uint64(name[0]), uint64(round))), quantize.Update{Weight: 1, Metrics: map[string]float64{"loss": 1}}
	for _, t := range c.state.Model {
		values := slices.Clone(must(tensor.Values[float32](t)))
		for i := range values {
			values[i] += float32(random.NormFloat64() / 100)
		}
		if u.Tensors = append(u.Tensors, tensor.New(t.Name, t.Shape, values)); c.tied {
			u.Tensors[len(u.Tensors)-1].Data = u.Tensors[0].Data
		}
	}
	return u
}

func (c *course) uploadTo(server *Server, name string) []byte {
	offer, masker := must(c.party(name, RoleClient).Accept(server.Offer(), c.task())), must(secagg.NewClient())
	u := c.updateOf(name, offer.Number())
	if offer.Private() != nil {
		return must(offer.UploadPrivate(nil, masker, must(offer.Private().FromClient(u.Tensors, nil))))
	}
	return must(offer.Upload(nil, masker, u))
}

func (c *course) unmask(round int) (*Server, stage.Result) {
	server := c.begin(round)
	for _, name := range c.uploaders {
		must(0, server.Add(c.uploadTo(server, name)))
	}
	for name, d := range c.decryptors {
		must(0, server.AddAnswer(d.PublicKey(), must(c.member(name).Answer(d, must(server.Request())))))
	}
	return server, must(server.Finish())
}

// certify goes on from a sum, or returns the first member's refusal. Each member starts anew, from its ledger.
func (c *course) certify(server *Server, sum stage.Result) error {
	claim := must(server.Claim(sum, State{Model: sum.Tensors}))
	for name := range c.decryptors {
		signature, _, err := c.member(name).Certify(claim.Bytes(), c.state, takeMean)
		if err != nil {
			return err
		}
		must(0, claim.Add(signature))
	}
	c.standing, c.state = must(claim.Standing()), State{Model: sum.Tensors}
	return nil
}

func (c *course) play(rounds ...int) *course {
	for _, round := range rounds {
		must(0, c.certify(c.unmask(round)))
	}
	return c
}

func (c *course) accept(offer []byte) error {
	return failure(c.party("d", RoleClient).Accept(offer, c.task()))
}

func TestSitesHoldTheBoundsToTheCertificate(t *testing.T) {
	private := func(t *Terms) { t.Privacy = &privacy.Budget{Epsilon: 9} }
	lower := func(a *stage.Attempt) {
		a.Ranges = quantize.Ranges{"u": a.Ranges["u"], "v": {Bound: a.Ranges["v"].Bound / 2, Rotated: a.Ranges["v"].Rotated}}
	}
	for _, c := range []struct {
		amend func(*Terms)
		cheat func(*stage.Attempt)
		words string
	}{
		{exactly, lower, `tensor "v" has the bound`},
		{exactly, func(a *stage.Attempt) { a.Only = []string{"u"} }, `tensor "v" has the bound 0`},
		{compactly, lower, `tensor "v" has the bound`},
		{compactly, func(a *stage.Attempt) { a.Precise = []string{"u"} }, `tensor "u"`},
		{private, func(a *stage.Attempt) { a.Norm.Value *= 2 }, "the round clips to"},
	} {
		course := newCourse(c.amend).play(1)
		offer := course.beginUnder(2, c.cheat)
		wantText(t, course.accept(offer), `"verify"`, "bounds do not follow", c.words)
		wantText(t, course.accept(course.beginUnder(2, func(*stage.Attempt) {})), "<nil>")

		_, unverified, _ := cutVerifiedOffer(offer) // all other terms allow it
		task := course.task()
		task.Hash = course.begin(2).verified.footing.bind(task.Hash)
		wantText(t, failure(course.party("d", RoleClient).checkOffer(unverified, task)), "<nil>")
	}

	c := newCourse(func(t *Terms) { t.Plan.ClientsPerRound = 3 })
	wantText(t, c.accept(c.begin(1).Offer()), `"plan.clients-per-round"`)

	c = newCourse(exactly).play(1)
	_, inner, _ := cutVerifiedOffer(c.begin(2).Offer())
	other := Standing{c.standing.Certificate, []byte(strings.Replace(string(c.standing.Bounds), `"bound":`, `"bound":1`, 1))}
	wantText(t, c.accept(appendVerifiedOffer(other, inner)), "ranges are not those that were certified")
}

func TestCertificateTakesAThresholdOfThisStudysMembers(t *testing.T) {
	c := newCourse(exactly).play(1)
	v, all, _ := cutCertificate(c.standing.Certificate)
	outsider := sign(identityOf("d"), c.attests(v))
	for words, signatures := range map[string][]signed{
		"<nil>":                   all,
		"signed by 2 members":     all[:2],
		"by 1 member, and needs":  {all[0], all[0], all[0]},
		"by 2 members, and needs": {all[0], all[1], outsider},
	} {
		wantText(t, failure(c.readCertificate(certificateOf(v, signatures))), words)
	}
	wantText(t, failure(newCourse(exactly).readCertificate(c.standing.Certificate)), "has not signed the certificate of step 1 for this study")
	wantText(t, c.accept(c.play(2).begin(2).Offer()), "this is round 2, and the model is certified for round 2")
}

// The first model's hash leaves the order of its tensors open, and a sum goes by that order.
func TestMemberAddsTheSumToTheModelThatTheSitesHad(t *testing.T) {
	c := newCourse(exactly)
	server, sum := c.unmask(1)
	slices.Reverse(c.state.Model)
	wantText(t, c.CheckModel(c.state.Model, true), "<nil>")
	wantText(t, c.certify(server, sum), "the survivors trained on another model")
}

func TestMemberSignsOnlyForTheRequestThatItAnswered(t *testing.T) {
	c := newCourse(exactly)
	all := c.begin(1)
	for _, name := range []string{"a", "b", "c", "d"} {
		must(0, all.Add(c.uploadTo(all, name)))
	}
	request := must(all.Request())
	q := must(parseVerifiedRequest(request))
	unpledged := request[prefixSize+4+4+32*4:]
	_, _, plain, _ := cutRequest(unpledged)
	// The same request without its last survivor, which a member with a new ledger would take.
	plain = slices.Concat(plain[:len(plain)-4*48-2], []byte{3, 0}, plain[len(plain)-4*48:len(plain)-48])
	shorter := appendVerifiedRequest(q.parts, q.pledges[:3], append(appendSigned(append(kindRequest.start(nil), q.turn.bytes()...), q.receipts[:3]), plain...))
	wantText(t, failure(c.member("b").takeRequest(shorter)), "<nil>")

	must(c.member("a").Answer(c.decryptors["a"], request))
	_, _, err := c.member("a").Certify(claim{request: shorter, verdict: verdict{verdictHeader: verdictHeader{Round: 1, Steps: 1}}.bytes()}.bytes(), c.state, takeMean)
	wantText(t, err, `"rounds"`, "answered for the training of round 1")

	q.pledges[0][0] ^= 1
	wantText(t, failure(c.member("c").Answer(c.decryptors["c"], appendVerifiedRequest(q.parts, q.pledges, unpledged))), "has not signed an upload")
	wantText(t, failure(c.member("c").Answer(c.decryptors["c"], unpledged)), "has not signed an upload")
}

func TestNamesOfMetricsAreSigned(t *testing.T) {
	c := newCourse(exactly)
	server, sum := c.unmask(1)
	sum.Opening = []byte(strings.Replace(string(sum.Opening), "\x04loss", "\x04lost", 1))
	wantText(t, c.certify(server, sum), "survivor 1 has signed other commitments, or other names")
}

// feignWrap spoils the checksums of the last tensor, as a sum that has wrapped would.
func (c *course) feignWrap(round int) (*Server, stage.Result) {
	server, honest := c.unmask(round)
	opening := honest.Opening
	last := opening[len(opening)-8:]
	binary.LittleEndian.PutUint64(last, binary.LittleEndian.Uint64(last)+1)

	q, f := must(parseVerifiedRequest(must(server.Request()))), server.verified.footing
	offer := must(stage.ParseHashedOffer(server.Server.Offer(), c.state.Model, c.bind(f.bind(c.task().Hash))))
	sum := must(must(c.follow(offer, f, c.state.Model)).Verify(opening, q.pledges))
	sum.Opening = opening
	return server, sum
}

func TestSkipOnTheServersWordIsRecordedAndCapped(t *testing.T) {
	c := newCourse(func(t *Terms) { t.Aggregation.Compact, t.Verify.Skips = true, new(1) }).play(1)
	before := c.state.Model
	server, sum := c.feignWrap(2)
	hidden := sum
	hidden.Unopened, hidden.Wrapped = nil, nil
	wantText(t, c.certify(server, hidden), `"verify.skips"`, `the sum has "[v]"`)

	must(0, c.certify(server, sum))
	if v := must(c.readCertificate(c.standing.Certificate)); !slices.Equal(v.skipped, []string{"v"}) || !before[1].Equal(c.state.Model[1]) || before[0].Equal(c.state.Model[0]) {
		t.Errorf("the certificate has the skips %q", v.skipped)
	}
	wantText(t, c.accept(c.beginUnder(3, func(a *stage.Attempt) { a.Precise = nil })), "bounds do not follow", `tensor "v"`)
	c.play(3)
}

// Tied weights take one step if their sums are near, and the server may say anything of one that is not opened.
func TestUnopenedSumCannotLendATensorItsTwinsStep(t *testing.T) {
	tied := []tensor.Tensor{twins()[0], tensor.Zeros("v", tensor.Float32, []int{32, 32})}
	c := newCourse(func(t *Terms) { t.Aggregation.Compact, t.Model = true, ModelOf(tied) })
	c.state.Model, c.tied = tied, true
	before := c.play(1, 2).state.Model
	must(0, c.certify(c.feignWrap(3)))
	if v := must(c.readCertificate(c.standing.Certificate)); !slices.Equal(before[0].Data, before[1].Data) || !slices.EqualFunc(before, c.state.Model, tensor.Tensor.Equal) || len(v.skipped) != 2 {
		t.Errorf("the certificate has the skips %q, or a tensor has moved", v.skipped)
	}
}

func TestVerifyTerms(t *testing.T) {
	c := newCourse(func(t *Terms) { t.Rounds, t.Aggregation.Compact, t.Verify.Failures = 50, true, new(0) })
	wantText(t, c.Text(), "[verify]\nfailures = 0\nskips = 5\n", `strategy = "fedavg"`, "The committee holds it to the strategy")
	wantText(t, strings.Join(strings.Fields(c.Explain()), " "), "every member sees the model", "miss up to 5 steps", "at most 0 rounds may fail")
	if again := must(Parse([]byte(c.Text()))); again.Digest() != c.Digest() || !again.Verifies() {
		t.Error("the charter's text reads as another")
	}
	wantText(t, failure(Parse([]byte(strings.Replace(c.Text(), "failures = 0\n", "", 1)))), "verify.failures is missing")
	for words, amend := range map[string]func(*Terms){
		"verify.failures is -1":      func(t *Terms) { t.Verify.Failures = new(-1) },
		"verify.skips has no effect": func(t *Terms) { t.Verify.Skips = new(1) },
		"groups cannot be verified":  func(t *Terms) { t.Aggregation.Groups = 2 },
		"do not run in Flower":       func(t *Terms) { t.SummedReplies = []string{"query"} },
	} {
		terms := leastTerms()
		terms.Verify = new(Verify)
		amend(&terms)
		wantText(t, failure(New(terms)), words)
	}
}

// Whatever a member signs, it is the one true step.
func FuzzClaim(f *testing.F) {
	c := newCourse(compactly).play(1)
	server, sum := c.unmask(2)
	honest := must(server.Claim(sum, State{Model: sum.Tensors})).Bytes()
	want, _, _ := c.member("a").Certify(honest, c.state, takeMean)
	for at := 0; at < len(honest); at += len(honest) / 40 {
		f.Add(uint(at), byte(1), uint(0))
		f.Add(uint(0), byte(0), uint(at))
	}
	f.Fuzz(func(t *testing.T, at uint, flip byte, cut uint) {
		claim := slices.Clone(honest)
		claim[at%uint(len(claim))] ^= flip
		claim = claim[:len(claim)-int(cut%uint(len(claim)))]
		if got, _, err := c.member("a").Certify(claim, c.state, takeMean); err == nil && !slices.Equal(got, want) || err != nil && flip == 0 && cut == 0 {
			t.Errorf("the member gave %x: %v", got, err)
		}
	})
}

// In slots that are too narrow, a site rounds most of its change away, and adds several times the noise.
func TestSitesHoldAVerifiedPrivateSumToItsWidth(t *testing.T) {
	c := newCourse(func(t *Terms) { t.Privacy = &privacy.Budget{Epsilon: 9} })
	honest := c.begin(1)
	_, wrapped, _ := cutVerifiedOffer(honest.Offer())
	bits := honest.Round().Params().Config().Bits
	withBits := func(bits int) (verified, unverified []byte) {
		config := honest.Round().Params().Config()
		config.Bits = bits
		round := must(secagg.NewRound(must(secagg.Plan(config)), honest.Round().Committee(), honest.Round().Context()))
		unverified = slices.Concat(wrapped[:len(wrapped)-len(honest.Round().Bytes())], round.Bytes())
		return appendVerifiedOffer(c.standing, unverified), unverified
	}

	offer, unverified := withBits(bits - 5)
	task := c.task()
	task.Hash = honest.verified.footing.bind(task.Hash)
	if overhead := must(c.party("d", RoleClient).checkOffer(unverified, task)).Private().Overhead(); overhead < 0.1 {
		t.Errorf("all other terms allow the narrow slots, but they cost only %g", overhead)
	}
	wantText(t, c.accept(offer), `"verify"`, "bits")
	for _, bits := range []int{bits, widestBits} {
		offer, _ := withBits(bits)
		wantText(t, c.accept(offer), "<nil>")
	}
}
