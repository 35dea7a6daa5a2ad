package charter

import (
	"crypto/ed25519"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

var update = flag.Bool("update", false, "write testdata, for a new version of the formats")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantText(t testing.TB, got any, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if text := fmt.Sprint(got); !strings.Contains(text, want) {
			t.Errorf("got %q, want it to contain %q", text, want)
		}
	}
}

func failure[T any](_ T, err error) error { return err }

// fixture returns a file of version 1. These never change.
func fixture(name string) []byte { return must(os.ReadFile(filepath.Join("testdata", "v1", name))) }

func identityOf(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func keysOf(names ...string) map[string]Key {
	keys := map[string]Key{}
	for _, name := range names {
		keys[name] = Key(identityOf(name).Public().(ed25519.PublicKey))
	}
	return keys
}

func model(value float32) []tensor.Tensor {
	return []tensor.Tensor{tensor.New("w", []int{2}, []float32{value, value}), tensor.New("b", []int{1}, []float32{value})}
}

// leastTerms leaves all that it can to the defaults.
func leastTerms() Terms {
	return Terms{Rounds: 3, Model: ModelOf(model(0)), Clients: keysOf("a", "b", "c", "d", "e", "f")}
}

// fullTerms are those of the fixture, and set every field.
func fullTerms() Terms {
	return Terms{
		ID: "fixture0of0version01", Rounds: 3, MinSurvivors: 3, CorruptClients: new(1),
		FreeConfig: []string{"clipping_norm"}, ClearReplies: []string{"query.columns", "get_properties"}, WeightedBy: "rows",
		Server:      Address{URL: "wss://fl.example.org:8443", Certificate: "sha256:" + strings.Repeat("ab", 32)},
		Model:       ModelOf(model(0)),
		Committee:   Committee{Members: []string{"auditor", "a", "zürich"}, Threshold: 3},
		Aggregation: Aggregation{Bits: 24, Packing: 1, MaxMetrics: 4, FixedRange: 100},
		Config:      map[string]any{"lr": 0.5, "epochs": 2, "decay": 1.0, "augment": true, "note": "a \"b\" # c\n[d]", "model.name": "cnn"},
		Plan: Plan{
			Strategy: "fedadam", Options: map[string]float64{"eta": 1, "beta-1": 0.9}, Buffers: []string{"*.mean"},
			ClientsPerRound: 3, EvaluateEvery: 2, EvaluateClients: 4,
		},
		Clients: keysOf("a", "b", "c.example.org", "zürich"), Decryptors: keysOf("auditor", "zürich"),
	}
}

// A study is the parties of a charter, with their ledgers in memory.
type study struct {
	*Charter
	ledgers    map[string]string
	decryptors map[string]*secagg.Decryptor
}

func newStudy(terms Terms) *study {
	s := &study{Charter: must(New(terms)), ledgers: map[string]string{}, decryptors: map[string]*secagg.Decryptor{}}
	for _, name := range s.terms.Committee.Members {
		s.decryptors[name] = must(secagg.NewDecryptor())
	}
	return s
}

// party starts a node anew, from its ledger.
func (s *study) party(name string, role Role) *Party {
	return must(s.Join(identityOf(name), role, s.ledgers[string(role)+name], func(text string) error {
		s.ledgers[string(role)+name] = text
		return nil
	}))
}

func (s *study) member(name string) *Party {
	role, _ := s.SeatRole(name)
	return s.party(name, role)
}

func (s *study) task() Task {
	return Task{Model: model(0), Configs: []map[string]any{s.terms.Config}, Hash: stage.Hash(model(0))}
}

func (s *study) server(round int, evaluate bool, members ...string) *Server {
	if members == nil {
		members = s.terms.Committee.Members
	}
	var seats []Seat
	for _, name := range members {
		seats = append(seats, must(s.ParseSeat(must(s.member(name).Seat(s.decryptors[name].PublicKey())).Bytes())))
	}
	return must(s.NewServer(stage.Attempt{Round: round, Evaluate: evaluate, Model: model(0), ModelHash: s.task().Hash, Clients: 4}, seats))
}

func (s *study) upload(server *Server, name string, value float32) []byte {
	offer := must(s.party(name, RoleClient).Accept(server.Offer(), s.task()))
	return must(offer.Upload(nil, must(secagg.NewClient()), quantize.Update{Tensors: model(value), Weight: 1}))
}

// request adds uploads of 1, 2 and so on from these sites, and closes the sum.
func (s *study) request(server *Server, names ...string) []byte {
	for i, name := range names {
		must(0, server.Add(s.upload(server, name, float32(i+1))))
	}
	return must(server.Request())
}
