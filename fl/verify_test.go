package fl_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

// verified has the study start from layer(), and its committee check each of so many rounds.
func verified(rounds int, amend ...func(*charter.Terms)) func(*charter.Terms) {
	return func(terms *charter.Terms) {
		terms.Rounds, terms.Model, terms.Verify, terms.Plan.EvaluateEvery = rounds, charter.ModelOf(layer()), new(charter.Verify), rounds
		for _, change := range amend {
			change(terms)
		}
	}
}

func compactly(terms *charter.Terms) { terms.Aggregation.Compact = true }

// perform runs a study whose sites follow a script. sitsOut, unless it is nil, keeps nodes out of rounds.
func (s *study) perform(t *testing.T, config fl.ServerConfig, sc script, sitsOut func(name string, round int) bool) *federation {
	if config.Charter = s.charter; config.Parameters == nil {
		config.Parameters = layer()
	}
	f := serve(t, config)
	var nodes []*node
	for name := range s.identities {
		config := s.node(name, f.url)
		if sitsOut != nil {
			config.SitOut = func(round int) bool { return sitsOut(name, round) }
		}
		var i int
		if _, err := fmt.Sscanf(name, "c%d", &i); err == nil {
			nodes = append(nodes, join(t, sc.actor(i), config))
		} else {
			nodes = append(nodes, decrypt(t, config))
		}
	}
	_ = f.end()
	for _, n := range nodes {
		n.kill()
	}
	return f
}

func TestVerifyingChangesNoModel(t *testing.T) {
	t.Parallel()
	for name, build := range map[string]func(...fedavg.Option) (fl.Strategy, error){
		"fedavg":  func(...fedavg.Option) (fl.Strategy, error) { return fedavg.FedAvg(), nil },
		"fedavgm": fedavg.FedAvgM, "fedadam": fedavg.FedAdam, "fedyogi": fedavg.FedYogi, "fedadagrad": fedavg.FedAdagrad, "fedprox": fedavg.FedProx,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var models []fl.Parameters
			for _, verify := range []*charter.Verify{nil, {}} {
				s := newStudy(t, 3, 1, verified(3), func(terms *charter.Terms) {
					terms.Verify, terms.Plan.Strategy, terms.Plan.Buffers = verify, name, []string{"bias"}
					terms.FreeConfig = []string{"proximal-mu", "proximal_mu"}
				})
				dir := t.TempDir()
				f := s.perform(t, fl.ServerConfig{Strategy: must(build()), Dir: dir}, steady, nil)
				f.finish()
				if models = append(models, f.model); verify != nil && (must(fl.AuditRun(dir, s.charter)).Steps != 3 || f.reports[2].Loss == nil) {
					t.Errorf("the rounds are %+v", f.reports)
				}
			}
			if !slices.EqualFunc(models[0], models[1], tensor.Tensor.Equal) || models[0][0].Equal(layer()[0]) {
				t.Error("the models differ, or have not moved")
			}
		})
	}
}

func TestVerifiedRunUnderABudget(t *testing.T) {
	t.Parallel()
	for _, compact := range []bool{false, true} {
		s := newStudy(t, 3, 0, verified(3), func(terms *charter.Terms) {
			terms.Privacy, terms.Aggregation.Compact = &privacy.Budget{Epsilon: 50}, compact
		})
		dir := t.TempDir()
		f := s.perform(t, fl.ServerConfig{Dir: dir}, steady, nil)
		f.finish()
		if r := f.reports; must(fl.AuditRun(dir, s.charter)).Steps != 3 || r[2].Clip == r[1].Clip || r[2].Noise == 0 {
			t.Errorf("the rounds are %+v", r)
		}
	}
}

// In rounds 3 and 5 all sites point one way, far beyond the bound.
func shocks(i, round int) []float64 {
	if round == 3 || round == 5 {
		return noise(0, round, math.Pow(10, float64(round)))
	}
	return steady(i, round)
}

func TestSkipsAreRecordedAndThenTheTensorIsSentInFull(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 12, 1, verified(5, compactly), func(terms *charter.Terms) { terms.Verify.Skips = new(1) })
	dir := t.TempDir()
	f := s.perform(t, fl.ServerConfig{Dir: dir}, shocks, nil)
	f.finish()
	if r := f.reports; len(r[2].Wrapped) != 1 || r[4].Skipped != 0 || r[3].UploadBytes <= r[2].UploadBytes {
		t.Errorf("the rounds are %+v", r)
	}
	if audit := must(fl.AuditRun(dir, s.charter)); audit.Steps != 5 || audit.Skips["weight"] != 1 || audit.LeastSurvivors != 12 {
		t.Errorf("the audit is %+v", audit.Chain)
	}
}

func TestMemberMayMissRoundsAndIsSentOnlyWhatItLacks(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 4, verified(4), func(terms *charter.Terms) { terms.Plan.Strategy = "fedadam" })
	var requests atomic.Int32
	f := s.perform(t, fl.ServerConfig{Strategy: must(fedavg.FedAdam())}, steady, func(name string, round int) bool {
		if name[0] == 'd' && round >= 3 { // no member replies until all four are asked, so that every request is counted
			all := (requests.Add(1) + 3) / 4 * 4
			eventually(t, "the other members", func() bool { return requests.Load() >= all })
		}
		return name == "d1" && round <= 3 || name == "d2" && round == 4
	})
	f.finish()
	const state = 3 * 4 * layerValues // the model and two moments
	r := f.reports
	if r[3].Status != fl.RoundOK || r[3].Committee.Signatures != 3 {
		t.Errorf("d1 did not sign after missing three rounds: %+v", r[3])
	}
	// In each of these rounds three members answer, and only d1 lacks the state.
	if sent := r[2].Committee.Bytes - r[3].Committee.Bytes; sent < -state/2 || sent > state/2 || r[2].Committee.Bytes > r[0].Committee.Bytes {
		t.Errorf("the committee's traffic was %d, %d and %d bytes", r[0].Committee.Bytes, r[2].Committee.Bytes, r[3].Committee.Bytes)
	}
}

func TestLateSignatureGetsNoRefusal(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	played, done := context.WithCancel(deadline(t))
	defer done()
	f := newStudy(t, 3, 4, verified(4)).perform(t, fl.ServerConfig{OnRound: func(fl.Report) { done() }}, steady, func(name string, _ int) bool {
		if name == "d1" && requests.Add(1) == 2 { // the first is for an answer
			<-played.Done()
		}
		return false
	})
	if f.finish(); f.log.has("kind=signature") {
		t.Error("the server refuses a signature that it had asked for")
	}
}

// A member that answers and then does not sign costs the round, and must not leave its momentum behind.
func TestUncertifiedStepIsTakenBackAndFailuresAreCapped(t *testing.T) {
	t.Parallel()
	momentum := func(terms *charter.Terms) { terms.Plan.Strategy, terms.Verify.Failures = "fedavgm", new(1) }
	constant := func(i, _ int) []float64 { return steady(i, 1) }
	s, dir := newStudy(t, 3, 1, verified(5, momentum)), t.TempDir()
	asked := map[int]int{}
	f := s.perform(t, fl.ServerConfig{Strategy: must(fedavg.FedAvgM()), Dir: dir}, constant, func(name string, round int) bool {
		if name != "d1" {
			return false
		}
		asked[round]++
		return asked[round] == 2 && round%2 == 0
	})
	wantText(t, f.err, "round 5", term("verify.failures"), "2 steps in 4 rounds", "raise that term")
	wantText(t, f.log, "failed=1 allowed=1")
	wantText(t, f.reports[1].Error, "only 0 members certified the step", "d1: declined")

	s.terms.Verify.Failures = new(2)
	s.charter = must(charter.New(s.terms))
	resumed := s.perform(t, fl.ServerConfig{Strategy: must(fedavg.FedAvgM()), Dir: dir, Resume: true}, constant, nil)
	unbroken := newStudy(t, 3, 1, verified(3, momentum)).perform(t, fl.ServerConfig{Strategy: must(fedavg.FedAvgM())}, constant, nil)
	if !slices.Equal(resumed.finish(), unbroken.finish()) {
		t.Error("three steps among failed rounds give another model than three in a row")
	}
	if audit := must(fl.AuditRun(dir, s.charter)); audit.Steps != 3 || audit.Round != 5 || len(audit.Amended) != 1 {
		t.Errorf("the audit is %+v", audit.Chain)
	}
}

func TestAmendmentThatReplacesAMemberNamesTheLastCertificate(t *testing.T) {
	t.Parallel()
	s, dir := newStudy(t, 4, 0, verified(2), func(terms *charter.Terms) { terms.Committee.Members = []string{"c1", "c2", "c3"} }), t.TempDir()
	s.perform(t, fl.ServerConfig{Dir: dir}, steady, nil).finish()
	last := must(fl.AuditRun(dir, s.charter)).Last

	s.terms.Rounds, s.terms.Committee.Members = 3, []string{"c1", "c2", "c4"}
	for from, words := range map[string]string{"": "of another committee", "sha256:" + strings.Repeat("0", 64): "the run lacks the certificate"} {
		s.terms.Verify.From = from
		s.charter = must(charter.New(s.terms))
		wantText(t, s.perform(t, fl.ServerConfig{Dir: dir, Resume: true}, steady, nil).err, "of another committee", "as verify.from")
		_, err := fl.AuditRun(dir, s.charter)
		wantText(t, err, words)
	}
	s.terms.Verify.From = last
	s.charter = must(charter.New(s.terms))
	s.perform(t, fl.ServerConfig{Dir: dir, Resume: true}, steady, nil).finish()
	if audit := must(fl.AuditRun(dir, s.charter)); audit.Steps != 3 {
		t.Errorf("the audit is %+v", audit.Chain)
	}
}

func TestServerRefusesWhatTheCommitteeCouldNotRepeat(t *testing.T) {
	t.Parallel()
	adam := newStudy(t, 3, 0, verified(2), func(terms *charter.Terms) {
		terms.Plan.Strategy, terms.Plan.Options = "fedadam", map[string]float64{"eta": 0.5}
	})
	own := newStudy(t, 3, 0, verified(2), func(terms *charter.Terms) { terms.Plan.Strategy = "my-own" })
	right := must(fedavg.FedAdam(fedavg.Eta(0.5), fedavg.Tau(1e-3)))
	for words, config := range map[string]fl.ServerConfig{
		"<nil>":                    {Charter: adam.charter, Strategy: right},
		"or other options":         {Charter: adam.charter, Strategy: must(fedavg.FedAdam())},
		"has another strategy":     {Charter: adam.charter, Strategy: new(nudger)},
		"but the charter has none": {Charter: adam.charter, Strategy: right, Buffers: []string{"bias"}},
	} {
		config.Parameters = layer()
		_, err := fl.NewServer(config)
		wantText(t, err, words)
	}
	wantText(t, fl.Join(t.Context(), stepper(1), own.node("c1", "ws://127.0.0.1:1")), `"my-own" is none of the built-in ones`)
}

func TestRunThatWasNotVerifiedCannotBecomeSo(t *testing.T) {
	t.Parallel()
	s, dir := newStudy(t, 3, 0, verified(1), func(terms *charter.Terms) { terms.Verify = nil }), t.TempDir()
	s.perform(t, fl.ServerConfig{Dir: dir}, steady, nil).finish()
	s.terms.Rounds, s.terms.Verify = 2, new(charter.Verify)
	wantText(t, serve(t, fl.ServerConfig{Charter: must(charter.New(s.terms)), Dir: dir, Resume: true}).end(), "rounds that were not verified")
}

func TestAmendedBuffersAreRefusedBeforeARoundIsSpent(t *testing.T) {
	t.Parallel()
	s := fixtureStudy(t)
	terms := s.charter.Terms()
	terms.Plan.Buffers = []string{"bias"}
	config := fl.ServerConfig{Charter: must(charter.New(terms)), Strategy: must(fedavg.FedAdam()), Dir: filepath.Join(s.dir, "run"), Resume: true}
	wantText(t, serve(t, config).end(), "cannot resume", "other buffers")
}

const verifiedFixture = "testdata/verified-v1"

var writeVerifiedFixture = flag.Bool("write-verified-fixture", false, "write "+verifiedFixture+", which must not exist")

// fixtureStudy returns a copy of the fixture's study, whose ledgers are new. Its run is in the folder "run".
func fixtureStudy(t *testing.T) *study {
	s := &study{dir: t.TempDir(), identities: map[string]*fl.Identity{}}
	must(0, os.CopyFS(s.dir, os.DirFS(verifiedFixture)))
	for _, path := range must(filepath.Glob(filepath.Join(s.dir, "*.key"))) {
		must(0, os.Chmod(path, 0o600))
		identity := must(fl.LoadIdentity(path))
		s.identities[identity.Name()] = identity
	}
	s.charter = must(fl.LoadCharter(filepath.Join(s.dir, "study.charter")))
	return s
}

func TestWriteVerifiedFixture(t *testing.T) {
	if !*writeVerifiedFixture {
		t.Skip("it writes a fixture")
	}
	s := newStudy(t, 3, 3, verified(4, compactly), func(terms *charter.Terms) { terms.Plan.Strategy = "fedadam" })
	must(0, os.CopyFS(verifiedFixture, os.DirFS(s.dir)))
	write := func(name string, data []byte) {
		must(0, os.WriteFile(filepath.Join(verifiedFixture, name), data, 0o666))
	}
	write("study.charter", []byte(s.charter.Text()))

	f := newForger(t, s, layer(), script(steady).actor)
	f.play(1)
	f.play(2)
	_, header, body := f.claim(f.unmask(3))
	signature, _ := f.put("d1", wire.KindCertify, header, body)
	write("certify.json", must(json.Marshal(header)))
	write("certify.bin", body)
	write("signature.bin", signature)

	var server *fl.Server
	config := fl.ServerConfig{Strategy: must(fedavg.FedAdam()), Dir: filepath.Join(verifiedFixture, "run")}
	config.OnRound = func(r fl.Report) {
		if r.Round == 3 {
			server.Finish()
		}
	}
	s = fixtureStudy(t)
	config.Charter, config.Parameters = s.charter, layer()
	run := serve(t, config)
	server = run.server
	for i := 1; i <= 3; i++ {
		join(t, script(steady).actor(i), s.node(fmt.Sprint("c", i), run.url))
		decrypt(t, s.node(fmt.Sprint("d", i), run.url))
	}
	run.finish()
}

// The claim was made on amd64, of a compact round with FedAdam. So on any other processor this also
// shows that a member gets the same bits.
func TestMemberSignsTheClaimOfVersion1(t *testing.T) {
	t.Parallel()
	f := newForger(t, fixtureStudy(t), nil, stepper)
	read := func(name string) []byte { return must(os.ReadFile(filepath.Join(f.dir, name))) }
	signature, reason := f.put("d1", wire.KindCertify, json.RawMessage(read("certify.json")), read("certify.bin"))
	if !bytes.Equal(signature, read("signature.bin")) || len(signature) != ed25519.PublicKeySize+ed25519.SignatureSize {
		t.Errorf("the member gave %x, and said %q", signature, reason)
	}
}

func TestVerifiedRunOfVersion1Resumes(t *testing.T) {
	t.Parallel()
	s := fixtureStudy(t)
	dir := filepath.Join(s.dir, "run")
	s.perform(t, fl.ServerConfig{Strategy: must(fedavg.FedAdam()), Dir: dir, Resume: true}, steady, nil).finish()
	if audit := must(fl.AuditRun(dir, s.charter)); audit.Steps != 4 || len(audit.Amended) != 0 {
		t.Errorf("the audit is %+v", audit.Chain)
	}
}

func TestAuditCatchesAChangedRun(t *testing.T) {
	t.Parallel()
	model := func(name string, change func(fl.Parameters)) func(dir string) {
		return func(dir string) {
			changed := must(tensor.Load(filepath.Join(dir, "model.safetensors")))
			change(changed)
			must(0, tensor.Save(filepath.Join(dir, name), changed))
		}
	}
	history := func(change func(lines []string) []string) func(dir string) {
		return func(dir string) {
			path := filepath.Join(dir, "history.jsonl")
			lines := slices.Collect(strings.Lines(string(must(os.ReadFile(path)))))
			must(0, os.WriteFile(path, []byte(strings.Join(change(lines), "")), 0o666))
		}
	}
	report := func(change func(*fl.Report)) func(dir string) {
		return history(func(lines []string) []string {
			var r fl.Report
			must(0, json.Unmarshal([]byte(lines[1]), &r))
			change(&r)
			lines[1] = string(must(json.Marshal(r))) + "\n"
			return lines
		})
	}
	oneBit := func(m fl.Parameters) { m[0].Data[0] ^= 1 }
	for words, change := range map[string]func(dir string){
		"<nil>":                              history(func(lines []string) []string { return []string{"\ufeff" + strings.Join(lines, "\r\n")} }),
		"model.safetensors is not certified": model("model.safetensors", oneBit),
		"best.safetensors is not certified":  model("best.safetensors", oneBit),
		"is the model after round 0":         model("model.safetensors", func(m fl.Parameters) { copy(m, layer()) }),
		"nor one of the 2 that":              history(func(lines []string) []string { return lines[:2] }),
		"does not follow from the 1 step":    history(func(lines []string) []string { return slices.Delete(lines, 1, 2) }),
		"line 2 is damaged":                  history(func(lines []string) []string { return []string{lines[0], lines[1][:99]} }),
		"its step has no certificate":        report(func(r *fl.Report) { r.Certificate = nil }),
		"has not signed the certificate":     report(func(r *fl.Report) { r.Certificate[len(r.Certificate)-1] ^= 1 }),
		"is that of round 2":                 report(func(r *fl.Report) { r.Round = 3 }),
		"holds no run":                       func(dir string) { must(0, os.RemoveAll(dir)) },
	} {
		s := fixtureStudy(t)
		change(filepath.Join(s.dir, "run"))
		_, err := fl.AuditRun(filepath.Join(s.dir, "run"), s.charter)
		wantText(t, err, words)
	}
	_, err := fl.AuditRun(verifiedFixture+"/run", newStudy(t, 3, 3, verified(4)).charter)
	wantText(t, err, "of another committee")
	_, err = fl.AuditRun(verifiedFixture+"/run", newStudy(t, 3, 3).charter)
	wantText(t, err, "made without --verify")
}
