package hub

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/address"
	"github.com/nfsa-fl/nfsa/secagg"
)

// The tests of package fl put the hub through bad peers, with real rounds.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// answerAll is a decryptor that answers every task with size bytes.
func answerAll(ctx context.Context, url, name string, size int) {
	conn := must(wire.Dial(ctx, must(address.Parse(url)), nil))
	defer conn.Close()
	_, identity, _ := ed25519.GenerateKey(nil)
	for m, err := conn.Receive(wire.ServerLimits); err == nil && m.Kind != wire.KindBye; m, err = conn.Receive(wire.ServerLimits) {
		switch m.Kind {
		case wire.KindChallenge:
			var challenge wire.Challenge
			_ = m.Header(&challenge)
			key := wire.SignKey(identity, wire.RoleDecryptor, must(secagg.NewDecryptor()).PublicKey())
			hello := wire.Hello{Name: name, Role: wire.RoleDecryptor, Decryptor: key}
			hello.Prove(identity, challenge.Nonce)
			must(conn.Send(ctx, wire.KindHello, 0, hello))
		case wire.KindUnmask:
			must(conn.Send(ctx, wire.KindAnswer, m.ID, nil, make([]byte, size)))
		}
	}
}

func TestRepliesShareAFewBuffers(t *testing.T) {
	const nodes, size, buffers = 20, 300_000, 3
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	admit := func(*wire.Hello, wire.Identity) error { return nil }
	h := Serve(listener, Config{Idle: time.Minute, Admit: admit, Logger: slog.New(slog.DiscardHandler)}, func(err error) { t.Error(err) })
	var running sync.WaitGroup
	defer running.Wait()
	defer h.Close(wire.ByeDone, "")
	for i := range nodes {
		running.Go(func() { answerAll(ctx, listener.Addr().String(), fmt.Sprint(i), size) })
	}
	h.Await(ctx, time.Minute, func() bool { return h.Count(wire.RoleDecryptor) == nodes })

	var mu sync.Mutex
	used := map[*byte]bool{}
	exchange := h.Ask(ctx, h.Peers(wire.RoleDecryptor), Call{
		Kind:    wire.KindUnmask,
		Message: func(*Peer) (any, [][]byte) { return nil, nil },
		Timeout: time.Minute,
		Reply:   wire.KindAnswer,
		MaxBody: size,
		Buffers: buffers,
		Accept: func(_ *Peer, _ *wire.Message, body []byte) error {
			mu.Lock()
			defer mu.Unlock()
			used[&body[0]] = true
			return nil
		},
	})
	exchange.Wait(nodes, time.Minute)
	if outcome := exchange.Close(); outcome.Accepted != nodes || outcome.Received < nodes*size || len(used) > buffers {
		t.Errorf("%+v, through %d buffers", outcome, len(used))
	}
}
