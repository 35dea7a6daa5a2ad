package hub

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"net"
	"slices"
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

// answerAll is a decryptor that answers every task with size bytes, and takes pause to read each chunk.
func answerAll(ctx context.Context, url, name string, size int, pause time.Duration) {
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
			for chunk := make([]byte, wire.ChunkSize); m.Body > 0; m.Body -= wire.ChunkSize {
				if time.Sleep(pause); conn.ReadBody(ctx, chunk) != nil {
					return
				}
			}
			must(conn.Send(ctx, wire.KindAnswer, m.ID, nil, make([]byte, size)))
		}
	}
}

// seated returns a hub with a node of answerAll for each pause, named by its place.
func seated(t *testing.T, size int, pauses ...time.Duration) (context.Context, *Hub) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	admit := func(*wire.Hello, wire.Identity) error { return nil }
	h := Serve(listener, Config{Idle: time.Minute, Admit: admit, Logger: slog.New(slog.DiscardHandler)}, func(err error) { t.Error(err) })
	var running sync.WaitGroup
	t.Cleanup(func() {
		h.Close(wire.ByeRetry, "")
		cancel()
		running.Wait()
	})
	for i, pause := range pauses {
		running.Go(func() { answerAll(ctx, listener.Addr().String(), fmt.Sprint(i), size, pause) })
	}
	h.Await(ctx, time.Minute, func() bool { return h.Count(wire.RoleDecryptor) == len(pauses) })
	return ctx, h
}

func TestLateDownloadIsCutShortAndIsNoFailure(t *testing.T) {
	ctx, h := seated(t, 1, 0, 20*time.Millisecond)
	peers := h.Peers(wire.RoleDecryptor)
	body := slices.Repeat([][]byte{make([]byte, wire.ChunkSize)}, 1000) // 20 s for the second
	exchange := h.Ask(ctx, peers, Call{
		Kind: wire.KindUnmask, Timeout: time.Minute, Enough: 1, Reply: wire.KindAnswer, MaxBody: 1, Buffers: 1,
		Message: func(p *Peer) (any, [][]byte) {
			if p == peers[0] {
				return nil, nil
			}
			return nil, body
		},
		Accept: func(*Peer, *wire.Message, []byte) error {
			time.Sleep(50 * time.Millisecond) // for the other's download to begin
			return nil
		},
	})
	exchange.Wait(1, time.Minute)
	if outcome := exchange.Close(); outcome.Accepted != 1 || !slices.Equal(outcome.Late, peers[1:]) || outcome.Failures != nil || !peers[1].Busy() {
		t.Errorf("the outcome is %+v", outcome)
	}
	if h.Await(ctx, time.Minute, func() bool { return h.Count(wire.RoleDecryptor) == 1 }); h.Peer(wire.RoleDecryptor, "1") != nil {
		t.Error("the download went on")
	}
}

func TestRepliesShareAFewBuffers(t *testing.T) {
	const nodes, size, buffers = 20, 300_000, 3
	ctx, h := seated(t, size, make([]time.Duration, nodes)...)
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
