package secagg

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// refused fails the test unless err tells its cause in these words.
func refused(t testing.TB, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got error %v, want one that says %q", err, cause)
	}
}

func upTo(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i
	}
	return all
}

// The tests share their parties, and so pay for each key agreement once.
var (
	someClients    = sync.OnceValue(func() []*Client { return several(100, NewClient) })
	someDecryptors = sync.OnceValue(func() []*Decryptor { return several(12, NewDecryptor) })
)

func several[T any](n int, create func() (T, error)) []T {
	all := make([]T, n)
	for i := range all {
		all[i] = must(create())
	}
	return all
}

// A federation is a round and its parties. Those in clients are the ones that upload.
type federation struct {
	round      *Round
	clients    []*Client
	decryptors []*Decryptor
}

func newFederation(t testing.TB, c Config) *federation {
	t.Helper()
	p, err := Plan(c)
	if err != nil {
		t.Fatal(err)
	}
	return federationOf(p)
}

// withEachMask runs test on a Config of a few values: as planned, with no ring, and then in one.
func withEachMask(t *testing.T, c Config, test func(f *federation)) {
	t.Helper()
	f := newFederation(t, c)
	if !f.round.params.short() {
		t.Fatalf("%+v is planned with a ring", c)
	}
	test(f)
	test(federationOf(must(build(blueprint{c.withDefaults(), layout{11, 1, 1, 33}}))))
}

func federationOf(p *Params) *federation {
	f := &federation{clients: someClients()[:min(p.Clients, 100)], decryptors: someDecryptors()[:p.Decryptors]}
	f.round = must(ParseRound(must(NewRound(p, committeeOf(f.decryptors), [32]byte{1})).Bytes()))
	return f
}

func committeeOf(decryptors []*Decryptor) (keys []PublicKey) {
	for _, d := range decryptors {
		keys = append(keys, d.PublicKey())
	}
	return keys
}

// serve returns a server that has added the input of each client.
func (f *federation) serve(t testing.TB, inputs [][]int32) *Server {
	t.Helper()
	s := must(NewServer(f.round))
	for i, c := range f.clients {
		if err := s.Add(must(c.Mask(nil, f.round, inputs[i]))); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

// answer closes the round, and gives s the answers from these seats.
func (f *federation) answer(t testing.TB, s *Server, seats ...int) {
	t.Helper()
	request := must(ParseRequest(must(s.Request())))
	for _, seat := range seats {
		d := f.decryptors[seat]
		if err := s.AddAnswer(d.PublicKey(), must(d.Answer(request))); err != nil {
			t.Fatal(err)
		}
	}
}

// inputs returns a vector for each client, rich in extreme values.
func (f *federation) inputs(random *rand.Rand) [][]int32 {
	p := f.round.params
	all := make([][]int32, len(f.clients))
	for i := range all {
		all[i] = make([]int32, p.Length)
		for j := range all[i] {
			all[i][j] = [...]int32{p.limit, -p.limit, random.Int32N(p.limit), -random.Int32N(p.limit)}[random.IntN(4)]
		}
	}
	return all
}

// wantSum fails the test unless s unmasks the sum of inputs, and blames just these decryptors.
func wantSum(t testing.TB, s *Server, inputs [][]int32, blamed ...PublicKey) {
	t.Helper()
	p := s.round.params
	got, wrong, err := s.Sum()
	if err != nil || len(got) != p.Length || !slices.Equal(wrong, blamed) {
		t.Fatalf("%+v: got %d values, %d of %d wrong answers and error %v", p.blueprint, len(got), len(wrong), len(blamed), err)
	}
	for j := range got {
		var want int64
		for _, input := range inputs {
			want += int64(input[j])
		}
		if int64(got[j]) != want {
			t.Fatalf("%+v: value %d sums to %d, want %d", p.blueprint, j, got[j], want)
		}
	}
}
