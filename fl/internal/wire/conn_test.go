package wire

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/nfsa-fl/nfsa/internal/address"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// pair returns the two ends of a websocket on loopback.
func pair(t *testing.T) (ctx context.Context, node, server *Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	accepted := make(chan *Conn, 1)
	listener := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		accepted <- must(Accept(w, r, time.Minute))
	}))
	defer listener.Close()
	node = must(Dial(ctx, must(address.Parse(listener.URL)), nil))
	server = <-accepted
	t.Cleanup(func() { cancel(); node.Close(); server.Close() })
	return ctx, node, server
}

func knownAnswers() map[string][]byte {
	var text map[string]string
	for _, path := range []string{"testdata/v1.json", "testdata/v1-charter.json", "testdata/v1-stop.json", "testdata/v1-changes.json", "testdata/v1-verify.json"} {
		must(0, json.Unmarshal(must(os.ReadFile(path)), &text))
	}
	answers := map[string][]byte{}
	for name, digits := range text {
		answers[name] = must(hex.DecodeString(digits))
	}
	return answers
}

func TestKnownAnswersOfVersion1(t *testing.T) {
	var counting []byte
	for i := range 64 {
		counting = append(counting, byte(i))
	}
	identity, nonce := ed25519.NewKeyFromSeed(counting[:32]), counting[32:]
	hello := Hello{
		Name: "site-a", Role: RoleClient, Credentials: true,
		Client:    SignKey(identity, RoleClient, [32]byte(bytes.Repeat([]byte{9}, 32))),
		Decryptor: SignKey(identity, RoleDecryptor, [32]byte(bytes.Repeat([]byte{7}, 32))),
	}
	hello.Prove(identity, nonce)
	if got, err := hello.Verify(nonce); got != IdentityOf(identity) {
		t.Errorf("the hello is from %x: %v", got, err)
	}
	task := Task{Round: 3, TimeoutMillis: 1000, Seed: 7, Config: []byte(`{"lr":0.5}`), Aggregation: "nfsa"}
	secure := task
	secure.Offer, secure.Committee = []byte("offer"), []byte("committee")

	ctx, node, server := pair(t)
	answers := knownAnswers()
	for _, c := range []struct {
		kind   Kind
		id     uint32
		header any
		body   string
	}{
		{KindChallenge, 0, &Challenge{Nonce: nonce}, ""},
		{KindHello, 0, &hello, ""},
		{KindWelcome, 0, &Welcome{"run", 60000}, ""},
		{KindInit, 258, &task, ""},
		{KindFit, 258, &secure, "body"},
		{KindEvaluate, 258, &secure, "body"},
		{KindUpload, 258, &Upload{NumExamples: 5, Metrics: map[string]float64{"loss": 0.5}, MaskMicros: 9}, "body"},
		{KindUnmask, 258, &Unmask{3, 1000, true, 2}, "body"},
		{KindAnswer, 258, nil, "body"},
		{KindDecline, 258, &Reason{"why"}, ""},
		{KindRefusal, 258, &Reason{"why"}, ""},
		{KindBye, 0, &Bye{ByeRetry, "why"}, ""},
		{KindStop, 258, nil, ""},
		{KindCertify, 258, &Certify{3, 1000, 1, 2}, "body"},
		{KindSignature, 258, nil, "body"},
	} {
		want := answers[c.kind.String()]
		must(node.Send(ctx, c.kind, c.id, c.header, []byte(c.body)))
		if _, got, err := server.ws.ReadMessage(); !bytes.Equal(got, want) {
			t.Errorf("%s went out as %q (%v), want %q", c.kind, got, err, want)
		}

		m := must(chunked([][]byte{want}).receive(ServerLimits))
		if m.Kind != c.kind || m.ID != c.id || m.Body != int64(len(c.body)) {
			t.Errorf("%s came in as %+v", c.kind, m)
		}
		if c.header != nil {
			got := reflect.New(reflect.TypeOf(c.header).Elem()).Interface()
			if err := m.Header(got); !reflect.DeepEqual(got, c.header) {
				t.Errorf("the header of %s came in as %+v (%v)", c.kind, got, err)
			}
		}
	}
}

func TestKnownAnswersOfChanges(t *testing.T) {
	hash := bytes.Repeat([]byte{5}, 32)
	task := Task{Round: 3, TimeoutMillis: 1000, Seed: 7, Aggregation: "nfsa", Model: &Model{Round: 2, Hash: hash, Quick: true, Changes: true}}
	hello := Hello{Name: "site-a", Role: RoleClient, Features: []string{FeatureChanges, FeatureFreeze, FeatureCompact}, Holds: &Model{Round: 2, Hash: hash}}
	for name, got := range map[string][]byte{
		"fit with changes":    head(KindFit, 258, must(json.Marshal(task)), 0),
		"hello with features": head(KindHello, 0, must(json.Marshal(hello)), 0),
		"fit after a thaw":    head(KindFit, 258, must(json.Marshal(Task{Round: 3, TimeoutMillis: 1000, Seed: 7, Aggregation: "nfsa", Thaw: true})), 0),
		"fetch":               head(KindFetch, 258, nil, 0),
	} {
		if want := knownAnswers()[name]; !bytes.Equal(got, want) {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func TestCharteredHelloOfVersion1BindsItsCharter(t *testing.T) {
	var challenge Challenge
	var hello Hello
	for name, header := range map[string]any{"chartered challenge": &challenge, "chartered hello": &hello} {
		must(0, must(chunked([][]byte{knownAnswers()[name]}).receive(ServerLimits)).Header(header))
	}
	if _, err := hello.Verify(challenge.Nonce); err != nil || !bytes.Equal(hello.Charter, challenge.Charter) || string(hello.Seat) != "seat" {
		t.Errorf("got %+v and the error %v", hello, err)
	}
	for _, other := range [][]byte{nil, make([]byte, 32), challenge.Charter[:31]} {
		hello.Charter = other
		if _, err := hello.Verify(challenge.Nonce); err == nil {
			t.Errorf("the proof holds for the charter %x too", other)
		}
	}
}

func TestConcurrentMessagesCrossChunksWhole(t *testing.T) {
	ctx, node, server := pair(t)
	node.KeepAlive(3 * time.Millisecond) // pings between the messages
	noise := make([]byte, 3*ChunkSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	const edge = ChunkSize - prefixSize
	sizes := []int{0, 1, edge - 1, edge, edge + 1, edge + ChunkSize, len(noise)}

	var senders sync.WaitGroup
	defer senders.Wait()
	for id, size := range sizes {
		senders.Go(func() { must(node.Send(ctx, KindAnswer, uint32(id), nil, noise[:size/3], nil, noise[size/3:size])) })
	}
	for range sizes {
		m := must(server.Receive(NodeLimits))
		body := make([]byte, m.Body)
		if err := server.ReadBody(ctx, body); !slices.Equal(body, noise[:sizes[m.ID]]) {
			t.Errorf("the body of %d bytes came as %d others (%v)", sizes[m.ID], len(body), err)
		}
	}
}

func TestAbandonedBodyIsSkipped(t *testing.T) {
	ctx, node, server := pair(t)
	go func() {
		must(node.Send(ctx, KindAnswer, 1, nil, make([]byte, 2*ChunkSize)))
		must(node.Send(ctx, KindAnswer, 2, nil))
	}()
	late, cancel := context.WithCancel(ctx)
	cancel()
	if err := server.ReadBody(late, make([]byte, must(server.Receive(NodeLimits)).Body)); !errors.Is(err, context.Canceled) {
		t.Errorf("reading a late body gave %v", err)
	}
	if m := must(server.Receive(NodeLimits)); m.ID != 2 {
		t.Errorf("the next message is %+v", m)
	}
}
