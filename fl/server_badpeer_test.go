package fl_test

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
)

// withBadClient runs a round of three steppers and a puppet named "bad". The steppers hold the
// round open until play returns.
func withBadClient(t *testing.T, config fl.ServerConfig, play func(p *puppet, id uint32, upload []byte)) *federation {
	config.Rounds, config.MinClients, config.Aggregation = 1, 4, fl.NFSA{Decryptors: 3}
	if config.Parameters == nil {
		config.Parameters = zeros(5)
	}
	f := serve(t, config)
	f.seat(3)
	played := make(chan struct{})
	release := sync.OnceFunc(func() { close(played) })
	defer release()
	f.joinSteppers(2)
	f.join("c3", stepper(3).before(func(context.Context, fl.Task) { <-played }))

	p := f.puppet("bad", wire.RoleClient)
	id, upload := p.fit()
	play(p, id, upload)
	p.conn.Close()
	return f
}

func TestBadUploadCostsOnlyItsSender(t *testing.T) {
	t.Parallel()
	header := []byte("{}")
	for name, c := range map[string]struct {
		play   func(p *puppet, id uint32, upload []byte)
		reply  wire.Kind
		reason string
	}{
		"truncated upload": {func(p *puppet, id uint32, u []byte) {
			p.send(wire.KindUpload, id, wire.Upload{}, u[:len(u)-1])
		}, wire.KindRefusal, "bytes"},
		"truncated message": {func(p *puppet, id uint32, u []byte) {
			p.raw(prefix(1, wire.KindUpload, id, 2, len(u)), header, u[:9])
		}, wire.KindBye, "truncated message"},
		"oversized upload": {func(p *puppet, id uint32, u []byte) {
			p.send(wire.KindUpload, id, wire.Upload{}, u, make([]byte, 1<<20))
		}, wire.KindRefusal, "oversized upload"},
		"oversized claim": {func(p *puppet, id uint32, _ []byte) {
			p.raw(prefix(1, wire.KindUpload, id, 1<<30, 0))
		}, wire.KindBye, "oversized message"},
		"out of range": {func(p *puppet, id uint32, u []byte) {
			copy(u[len(u)/2:], bytes.Repeat([]byte{0xff}, 64))
			p.send(wire.KindUpload, id, wire.Upload{}, u)
		}, wire.KindRefusal, "range"},
		"wrong version": {func(p *puppet, id uint32, u []byte) {
			p.raw(prefix(2, wire.KindUpload, id, 2, len(u)), header, u)
		}, wire.KindBye, "version 2"},
		"wrong kind": {func(p *puppet, id uint32, u []byte) {
			p.send(wire.KindAnswer, id, nil, u)
		}, wire.KindRefusal, "calls for an upload"},
		"malformed header": {func(p *puppet, id uint32, u []byte) {
			p.send(wire.KindUpload, id, []int{1}, u)
		}, wire.KindRefusal, "malformed upload header"},
		"text": {func(p *puppet, _ uint32, _ []byte) {
			_ = p.ws.WriteMessage(websocket.TextMessage, header)
		}, wire.KindBye, "text"},
		"another's key": {func(p *puppet, id uint32, u []byte) {
			mine, other := p.masker.PublicKey(), must(secagg.NewClient()).PublicKey()
			p.send(wire.KindUpload, id, wire.Upload{}, bytes.Replace(u, mine[:], other[:], 1))
		}, wire.KindRefusal, "not under the key"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := withBadClient(t, fl.ServerConfig{}, func(p *puppet, id uint32, upload []byte) {
				c.play(p, id, upload)
				wantText(t, p.reason(c.reply), c.reason)
			})
			wantAll(t, f.finish(), threeSteppers)
			wantText(t, reasons(f.reports[0].Dropouts)["bad"], c.reason)
		})
	}
}

func TestUploadCountsOnce(t *testing.T) {
	t.Parallel()
	f := withBadClient(t, fl.ServerConfig{}, func(p *puppet, id uint32, upload []byte) {
		p.send(wire.KindUpload, id+1, wire.Upload{}, upload)
		wantText(t, p.reason(wire.KindRefusal), "is for task")
		p.send(wire.KindUpload, id, wire.Upload{}, upload)
		p.send(wire.KindUpload, id, wire.Upload{}, upload)
		wantText(t, p.reason(wire.KindRefusal), "late or repeated")
	})
	wantAll(t, f.finish(), 3) // (1*1 + 2*2 + 3*3 + 4*4) / 10
}

func TestFloodEndsTheConnection(t *testing.T) {
	t.Parallel()
	f := withBadClient(t, fl.ServerConfig{}, func(p *puppet, id uint32, _ []byte) {
		for range 16 {
			p.send(wire.KindUpload, id+1, wire.Upload{})
			p.expect(wire.KindRefusal, nil)
		}
		wantText(t, p.reason(wire.KindBye), "16 messages in a row")
	})
	wantAll(t, f.finish(), threeSteppers)
}

func TestLateUploadFitsNoLaterRound(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 2, EvaluateEvery: 2, MinClients: 4, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}})
	f.seat(3)
	f.joinSteppers(3)
	p := f.puppet("bad", wire.RoleClient)
	first, stale := p.fit()
	p.send(wire.KindDecline, first, wire.Reason{Reason: "not yet\n\x1b[2J"})
	second, _ := p.fit()

	p.send(wire.KindUpload, first, wire.Upload{}, stale)
	wantText(t, p.reason(wire.KindRefusal), "is for task")
	p.send(wire.KindUpload, second, wire.Upload{}, stale)
	p.conn.Bye(wire.ByeDone, "")
	p.conn.Drain()

	wantAll(t, f.finish(), 2*threeSteppers)
	wantText(t, reasons(f.reports[0].Dropouts)["bad"], "declined: not yet  [2J")
	wantText(t, reasons(f.reports[1].Dropouts)["bad"], "another round")
}

// idle leaves real nodes on a busy machine ample time for their keep-alives.
const idle = 5 * time.Second

func TestSilentAndSlowClientsAreDropped(t *testing.T) {
	t.Parallel()
	for reason, start := range map[string]func(p *puppet, id uint32, upload []byte){
		"silent connection": func(p *puppet, _ uint32, _ []byte) { p.silence() },
		"slow sender": func(p *puppet, id uint32, upload []byte) { // its pings must not buy it time
			p.raw(slices.Concat(prefix(1, wire.KindUpload, id, 2, len(upload)), []byte("{}"), upload)[:wire.ChunkSize])
		},
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			// c3 trains for longer than the idle timeout, so keep-alives are all that holds it.
			f := withBadClient(t, fl.ServerConfig{IdleTimeout: idle, Parameters: zeros(40_000)}, func(p *puppet, id uint32, upload []byte) {
				start(p, id, upload)
				p.ws.SetPingHandler(func(string) error { return nil }) // a pong is a sign of life too
				wantText(t, p.reason(wire.KindBye), reason)
			})
			wantAll(t, f.finish(), threeSteppers)
			wantText(t, reasons(f.reports[0].Dropouts)["bad"], reason)
		})
	}
}

func TestStrangersAreTurnedAway(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, MinClients: 3, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}, IdleTimeout: idle})
	silent := f.dial()

	dialer := websocket.Dialer{Subprotocols: []string{"nfsa.v2"}}
	if _, response, err := dialer.DialContext(f.ctx, f.url, nil); err == nil || response.StatusCode != http.StatusBadRequest {
		t.Errorf("a later version got %v", err)
	}
	wantText(t, f.log, "wrong version: this server speaks nfsa.v1")

	for reason, greet := range map[string]func(*puppet){
		"must be a hello":   func(p *puppet) { p.send(wire.KindUpload, 0, wire.Upload{}) },
		"oversized message": func(p *puppet) { p.send(wire.KindHello, 0, p.hello("x", wire.RoleClient), []byte{0}) },
		"cannot be printed": func(p *puppet) { p.send(wire.KindHello, 0, p.hello("x\ny", wire.RoleClient)) },
		"neither client":    func(p *puppet) { p.send(wire.KindHello, 0, p.hello("x", "admin")) },
		"bad key": func(p *puppet) {
			hello := p.hello("x", wire.RoleDecryptor)
			hello.Decryptor = wire.SignKey(p.identity, wire.RoleDecryptor, [32]byte{1}) // of order 4
			hello.Prove(p.identity, p.nonce)
			p.send(wire.KindHello, 0, hello)
		},
	} {
		p := f.dial()
		greet(p)
		wantText(t, p.reason(wire.KindBye), reason)
		p.conn.Close()
	}
	wantText(t, silent.reason(wire.KindBye), "silent connection")
	silent.conn.Close()

	f.joinSteppers(3)
	wantAll(t, f.finish(), threeSteppers)
}
