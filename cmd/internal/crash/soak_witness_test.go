//go:build unix

package crash

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/gorilla/websocket"
)

// A turn is one sum of a study.
type turn struct {
	round    int
	evaluate bool
}

// A reply is an upload or an answer that has left a node whole.
type reply struct {
	turn
	name string
	hash [sha256.Size]byte
}

// A witness stands between the server and every node, and reads their messages by docs/spec/wire.md.
type witness struct {
	t *testing.T

	mu               sync.Mutex
	allowed, asked   int // the last round whose training may reach a site, and the last that the server has sent
	askedAt          time.Time
	lengths          []time.Duration // of rounds
	present          map[string]bool
	uploads, answers []reply
	requests         map[turn][]byte // to unmask
}

func newWitness(t *testing.T) *witness {
	return &witness{t: t, present: map[string]bool{}, requests: map[turn][]byte{}}
}

// watch returns the URL at which a node finds the server.
func (w *witness) watch(name, server string) string {
	tasks := map[uint32]turn{} // guarded by w.mu
	return relay(w.t, server, func(to *websocket.Conn, message []byte) bool {
		for round := w.note(name, tasks, message); w.holdsBack(round); {
			time.Sleep(time.Millisecond)
		}
		forward(to, message, 1)
		return true
	})
}

// note records a message, and returns its round if it is a task to train.
func (w *witness) note(name string, tasks map[uint32]turn, message []byte) (round int) {
	const headerAt = 18
	kind, task, bodyAt := message[1], binary.LittleEndian.Uint32(message[2:]), headerAt+binary.LittleEndian.Uint32(message[6:])
	var header struct {
		Round    int
		Evaluate bool
	}
	_ = json.Unmarshal(message[headerAt:bodyAt], &header) // an answer has none
	body, hash := message[bodyAt:], sha256.Sum256(message[bodyAt:])

	w.mu.Lock()
	defer w.mu.Unlock()
	switch kind {
	case kindWelcome:
		w.present[name] = true
	case kindFit:
		if tasks[task] = (turn{round: header.Round}); header.Round > w.asked {
			if w.asked > 0 {
				w.lengths = append(w.lengths, time.Since(w.askedAt))
			}
			w.asked, w.askedAt = header.Round, time.Now()
		}
		return header.Round
	case kindEvaluate:
		tasks[task] = turn{header.Round, true}
	case kindUnmask:
		tasks[task] = turn{header.Round, header.Evaluate}
		w.requests[tasks[task]] = body
	case kindUpload:
		w.uploads = append(w.uploads, reply{tasks[task], name, hash})
	case kindAnswer:
		w.answers = append(w.answers, reply{tasks[task], name, hash})
	}
	return 0
}

func (w *witness) holdsBack(round int) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return round > w.allowed && w.t.Context().Err() == nil
}

func (w *witness) allow(round int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.allowed = round
}

func (w *witness) latest() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.asked
}

// pace returns the median length of a round, or a guess before there is one.
func (w *witness) pace() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.lengths) == 0 {
		return 50 * time.Millisecond
	}
	return median(w.lengths)
}

func median[T time.Duration | float64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// forget takes back the welcomes that a service's death has ended.
func (w *witness) forget(v *service) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if delete(w.present, v.name); v.role == roleServer {
		clear(w.present)
	}
}

func (w *witness) welcomed() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.present)
}

// replies returns copies of the uploads and the answers.
func (w *witness) replies() (uploads, answers []reply) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.uploads), slices.Clone(w.answers)
}

func (w *witness) request(at turn) []byte {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.requests[at]
}

// senders returns the names of those who replied in a turn.
func senders(replies []reply, at turn) (names []string) {
	for _, r := range replies {
		if r.turn == at && !slices.Contains(names, r.name) {
			names = append(names, r.name)
		}
	}
	return names
}
