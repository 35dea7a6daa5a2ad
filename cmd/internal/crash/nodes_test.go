//go:build unix

package crash

import (
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"

	"github.com/nfsa-fl/nfsa/tensor"
)

// The committee has 5 members, and its threshold is 3.
const clients, values = 7, 5000

// The moments up to the end of round 2. In each round, a client uploads and a decryptor answers
// twice: for training, and for evaluation.
var (
	never = moment{}

	clientWaiting   = moment{kindUpload, 2, 1}
	midDownload     = moment{kindFit, 2, 0.5}
	afterTraining   = moment{kindUpload, 3, 0}
	midUpload       = moment{kindUpload, 3, 0.5}
	afterUpload     = moment{kindUpload, 3, 1}
	whileEvaluating = moment{kindUpload, 4, 0}

	decryptorWaiting = moment{kindAnswer, 2, 1}
	beforeRequest    = moment{kindUnmask, 3, 0}
	midAnswer        = moment{kindAnswer, 3, 0.5}
	afterAnswer      = moment{kindAnswer, 3, 1}
	inEvaluation     = moment{kindAnswer, 4, 0.5}
)

func TestKilledNodesLeaveTheMeanOfTheSurvivors(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		clients    [clients]moment
		decryptors []moment
		survivors  []int
	}{
		"between rounds": {
			[clients]moment{clientWaiting, clientWaiting}, []moment{decryptorWaiting, decryptorWaiting, never, never, never}, []int{2, 3, 4, 5, 6},
		},
		"in training": {
			[clients]moment{midDownload, afterTraining, midUpload, midUpload}, []moment{beforeRequest, beforeRequest, never, never, never}, []int{4, 5, 6},
		},
		"in unmasking": {
			[clients]moment{afterUpload, afterUpload, midUpload}, []moment{midAnswer, afterAnswer, never, never, never}, []int{0, 1, 3, 4, 5, 6},
		},
		"in evaluation": {
			[clients]moment{whileEvaluating, whileEvaluating}, []moment{inEvaluation, inEvaluation, never, never, never}, []int{0, 1, 2, 3, 4, 5, 6},
		},
		"with clients as the committee": {
			[clients]moment{midUpload, afterUpload}, nil, []int{1, 2, 3, 4, 5, 6},
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := federate(t, 2, c.clients, c.decryptors)
			f.end()
			f.holdsMean(2, c.survivors)
			if e := history(t, f.dir)[1].Evaluation; e == nil || e.Error != "" {
				t.Errorf("the evaluation failed: %+v", e)
			}
		})
	}
}

func TestOneDecryptorTooManyFailsOneRound(t *testing.T) {
	t.Parallel()
	f := federate(t, 3, [clients]moment{}, []moment{beforeRequest, midAnswer, midAnswer, never, never})
	everyone := []int{0, 1, 2, 3, 4, 5, 6}

	f.server.await(1, "round failed")
	if r := history(t, f.dir)[1]; r.Status != fl.RoundFailed || !strings.Contains(r.Error, "only 2 of 5 decryptors answered") {
		t.Errorf("round 2 is %s: %s", r.Status, r.Error)
	}
	f.holdsMean(1, everyone)

	f.start(never, "decrypt", "--name", "decryptor-0")
	f.end()
	f.holdsMean(3, everyone)
}

// A federation is a server with nodes whose updates are known.
type federation struct {
	t        *testing.T
	dir, url string
	server   *process
	codes    map[*process]int // with which the nodes must end
}

func federate(t *testing.T, rounds int, clientDooms [clients]moment, decryptorDooms []moment) *federation {
	f, files := &federation{t: t, dir: t.TempDir(), codes: map[*process]int{}}, t.TempDir()
	save := func(path string, w []float32) {
		must(t, tensor.Save(path, fl.Parameters{tensor.New("w", []int{values}, w)}))
	}
	first := filepath.Join(files, "first")
	save(first, make([]float32, values))
	f.server = start(t, flServer, "serve", "--listen", "127.0.0.1:0", "--init", first, "--out", f.dir, "--log-format", "json",
		"--rounds", fmt.Sprint(rounds), "--min-clients", fmt.Sprint(clients), "--decryptors", "5")
	f.url = strings.TrimSpace(f.server.await(1, `ws://\S+\s`)[0])

	for i, doom := range decryptorDooms {
		f.start(doom, "decrypt", "--name", fmt.Sprint("decryptor-", i))
	}
	f.server.await(len(decryptorDooms), "node joined")
	for i, doom := range clientDooms {
		name := fmt.Sprint("client-", i)
		for round := 1; round <= rounds; round++ {
			save(filepath.Join(files, fmt.Sprint(name, ".", round)), update(i, round))
		}
		f.start(doom, "train", "--name", name, "--exec", fmt.Sprintf("sh testdata/trainer.sh '%s' %d", filepath.Join(files, name), weight(i)))
	}
	return f
}

func (f *federation) start(doom moment, words ...string) {
	node := startNode(f.t, f.url, doom, words...)
	if f.codes[node] = 0; doom != never {
		f.codes[node] = killed
	}
}

func (f *federation) end() {
	f.t.Helper()
	f.server.exits(0)
	for node, code := range f.codes {
		node.exits(code)
	}
}

func weight(client int) int { return 1 + client }

// update holds whole numbers, so that a mean times its total weight is a whole number too.
func update(client, round int) []float32 {
	dice, w := rand.New(rand.NewPCG(uint64(client), uint64(round))), make([]float32, values)
	for i := range w {
		w[i] = float32(dice.IntN(201) - 100)
	}
	return w
}

// holdsMean wants the saved model to be the weighted mean of the survivors' updates in a round.
func (f *federation) holdsMean(round int, survivors []int) {
	f.t.Helper()
	sum, total := make([]float64, values), 0
	for _, client := range survivors {
		total += weight(client)
		for i, x := range update(client, round) {
			sum[i] += float64(weight(client)) * float64(x)
		}
	}
	if r := history(f.t, f.dir)[round-1]; r.Status != fl.RoundOK || r.Clients != len(survivors) || r.NumExamples != int64(total) {
		f.t.Errorf("want %d survivors with %d examples, got %+v", len(survivors), total, r)
	}
	model, err := tensor.Load(filepath.Join(f.dir, "model.safetensors"))
	must(f.t, err)
	mean, err := tensor.Values[float32](model[0])
	must(f.t, err)
	if !slices.EqualFunc(mean, sum, func(mean float32, sum float64) bool { return math.Abs(float64(mean)*float64(total)-sum) < 0.01 }) {
		f.t.Errorf("the model starts with %v, want %v over %d", mean[:4], sum[:4], total)
	}
}
