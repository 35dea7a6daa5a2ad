//go:build unix

package crash

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/models"
	"github.com/nfsa-fl/nfsa/tensor"
)

const kills = 20

// The next model depends on all that a checkpoint holds: FedAdam has state, 16 bits make the ranges
// matter, and cohorts are drawn from the seed. --compact takes the place of the bits, and adds the carried error.
const training = " --seed 7 --strategy fedadam --evaluate-every 2 --log-level debug"

// attempt matches the line that a server logs before it sends out a label.
var attempt = regexp.MustCompile(`msg=attempt .*label=([0-9a-f]{64})`)

// A command starts a server.
type command func(dir string, rounds int, more ...string) *process

func newCommand(t *testing.T, flags string, more ...string) command {
	if !strings.Contains(flags, "--compact") {
		flags += " --bits 16"
	}
	words := slices.Concat([]string{flServer}, strings.Fields(flags+training), more)
	return func(dir string, rounds int, more ...string) *process {
		return start(t, slices.Concat(words, []string{"--out", dir, "--rounds", fmt.Sprint(rounds)}, more)...)
	}
}

const simulation = "simulate --clients 40 --clients-per-round 6 --evaluate-clients 4 --dropout 0.2 --decryptor-dropout 0.2"

func TestKilledSimulationEndsWithTheSameModel(t *testing.T) {
	t.Parallel()
	simulate, broken, unbroken := newCommand(t, simulation), t.TempDir(), t.TempDir()
	rounds := killAndResume(t, simulate, broken, kills)
	simulate(unbroken, rounds).exits(0)
	sameRun(t, broken, unbroken)
}

func TestKilledServerEndsWithTheSameModel(t *testing.T) {
	t.Parallel()
	killServer(t, kills, "")
}

func TestKilledCompactServerEndsWithTheSameModel(t *testing.T) {
	t.Parallel()
	killServer(t, 8, " --compact")
}

func killServer(t *testing.T, kills int, flags string) {
	address := quietAddress(t)
	serve := newCommand(t, "serve --min-clients 4 --clients-per-round 3 --decryptors 3 --listen "+address+flags, "--init", firstCNN(t))
	// The clients are the committee too, and live through every kill with their keys, answers and models.
	withNodes := func(run func()) {
		var nodes []*process
		for i := range 4 {
			nodes = append(nodes, start(t, flClient, "train", "--server", address, "--clients", "40", "--shard", fmt.Sprint(i)))
		}
		run()
		for _, node := range nodes {
			node.exits(0)
		}
	}

	broken, unbroken, rounds := t.TempDir(), t.TempDir(), 0
	withNodes(func() { rounds = killAndResume(t, serve, broken, kills) })
	withNodes(func() { serve(unbroken, rounds).exits(0) })
	sameRun(t, broken, unbroken)
}

func TestDamageAndAFullDiskChangeNothing(t *testing.T) {
	t.Parallel()
	simulate, broken, unbroken := newCommand(t, simulation), t.TempDir(), t.TempDir()
	simulate(broken, 4).exits(0)
	must(t, os.Truncate(filepath.Join(broken, "checkpoints", "round-000004.ckpt"), 1000))

	// The limit on a file's size lets the history and the model through, but no checkpoint.
	full := start(t, "sh", "-c", `ulimit -f 200 && exec "$@"`, "sh", flServer, "simulate", "--out", broken, "--resume").exits(1)
	full.await(1, "a checkpoint is damaged")
	full.await(1, "saving round 4: the disk is full")
	if rounds := len(history(t, broken)); rounds != 3 {
		t.Fatalf("the history has %d rounds after the disk was full, want 3", rounds)
	}

	simulate(broken, 6, "--resume").exits(0)
	simulate(unbroken, 6).exits(0)
	sameRun(t, broken, unbroken)
}

// killAndResume takes a run to its end through many kills, and returns its number of rounds. That
// is settled only after the last kill, so that no server can finish early, however fast it is.
func killAndResume(t *testing.T, server command, dir string, kills int) (rounds int) {
	var logs strings.Builder
	dice := rand.New(rand.NewPCG(1, 2))
	for range kills {
		p := server(dir, 1_000_000, "--resume")
		sums, delay := dice.IntN(5), 20*time.Millisecond
		if sums == 0 {
			delay = 100 * time.Millisecond // while it starts, or repairs its folder
		}
		p.await(sums, attempt.String())
		time.Sleep(time.Duration(dice.Int64N(int64(delay))))
		p.kill()
		logs.WriteString(p.exits(killed).output())
	}
	// The history may end in a torn line, or in one whose round was not saved.
	rounds = 2 + bytes.Count(read(t, filepath.Join(dir, "history.jsonl")), []byte("\n"))
	logs.WriteString(server(dir, rounds, "--resume").exits(0).output())

	unsaved := map[string]bool{}
	for _, match := range attempt.FindAllStringSubmatch(logs.String(), -1) {
		if unsaved[match[1]] {
			t.Errorf("label %s was used twice", match[1])
		}
		unsaved[match[1]] = true
	}
	labels := len(unsaved)
	for _, r := range history(t, dir) {
		if !unsaved[r.Label] {
			t.Errorf("the label of round %d, %q, is in no log", r.Round, r.Label)
		}
		if delete(unsaved, r.Label); r.Evaluation != nil {
			delete(unsaved, r.Evaluation.Label)
		}
	}
	if t.Logf("%d rounds under %d labels, of which the kills cut %d short", rounds, labels, len(unsaved)); len(unsaved) == 0 {
		t.Error("no kill fell within a round")
	}
	return rounds
}

func sameRun(t *testing.T, broken, unbroken string) {
	t.Helper()
	if !bytes.Equal(read(t, filepath.Join(broken, "model.safetensors")), read(t, filepath.Join(unbroken, "model.safetensors"))) {
		t.Error("the models differ")
	}
	got, want := history(t, broken), history(t, unbroken)
	if !slices.EqualFunc(got, want, func(a, b fl.Report) bool {
		return a.Round == b.Round && a.Status == b.Status && a.Clients == b.Clients && maps.Equal(a.Metrics, b.Metrics)
	}) {
		t.Errorf("the histories differ:\n%+v\n%+v", got, want)
	}
	if !slices.ContainsFunc(want, func(r fl.Report) bool { return r.Status == fl.RoundOK }) {
		t.Error("no round changed the model")
	}
}

func firstCNN(t *testing.T) string {
	model, err := models.New("cnn", datasets.Schema{Kind: datasets.Images, Channels: 1, Height: 28, Width: 28, Classes: 10})
	must(t, err)
	path := filepath.Join(t.TempDir(), "first.safetensors")
	must(t, tensor.Save(path, model.Init(7)))
	return path
}

// quietAddress returns a free port below those that systems hand out, so that no connection takes
// it while the server is down.
func quietAddress(t *testing.T) string {
	for range 100 {
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", 30000+rand.N(2000))); err == nil {
			must(t, listener.Close())
			return listener.Addr().String()
		}
	}
	t.Fatal("no port is free")
	return ""
}
