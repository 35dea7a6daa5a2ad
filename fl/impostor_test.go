package fl_test

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A line is one end of a connection whose every message a test writes itself.
type line struct {
	t    *testing.T
	ctx  context.Context
	conn *wire.Conn
}

func (l line) send(kind wire.Kind, id uint32, header any, body ...[]byte) {
	l.t.Helper()
	if _, err := l.conn.Send(l.ctx, kind, id, header, body...); err != nil {
		l.t.Fatal(err)
	}
}

// expect returns the next message, which must be of the given kind.
func (l line) expect(kind wire.Kind, header any) (id uint32, body []byte) {
	l.t.Helper()
	m, err := l.conn.Receive(wire.ServerLimits)
	if err != nil {
		l.t.Fatalf("waiting for %s: %v", kind, err)
	}
	if m.Kind != kind {
		var other json.RawMessage
		_ = m.Header(&other)
		l.t.Fatalf("got %s %.300s, want %s", m.Kind, other, kind)
	}
	if header != nil {
		err = m.Header(header)
	}
	if body = make([]byte, m.Body); err == nil {
		err = l.conn.ReadBody(l.ctx, body)
	}
	if err != nil {
		l.t.Fatal(err)
	}
	return m.ID, body
}

// reason returns the reason in the next message, a decline, a refusal or a bye.
func (l line) reason(kind wire.Kind) string {
	l.t.Helper()
	var header wire.Reason
	l.expect(kind, &header)
	return header.Reason
}

// A puppet is a node that a test plays by hand.
type puppet struct {
	line
	ws        *websocket.Conn
	identity  ed25519.PrivateKey
	masker    *secagg.Client
	decryptor *secagg.Decryptor
	nonce     []byte
	silence   context.CancelFunc // ends its keep-alives
}

// dial returns a puppet that has read the server's challenge.
func (f *federation) dial() *puppet {
	f.t.Helper()
	dialer := websocket.Dialer{Subprotocols: []string{wire.Subprotocol}}
	ws, _, err := dialer.DialContext(f.ctx, f.url, nil)
	if err != nil {
		f.t.Fatal(err)
	}
	p := &puppet{line: line{f.t, f.ctx, wire.NewConn(ws, patience)}, ws: ws, masker: must(secagg.NewClient()), decryptor: must(secagg.NewDecryptor())}
	f.t.Cleanup(p.conn.Close)
	_, p.identity, _ = ed25519.GenerateKey(nil)
	var challenge wire.Challenge
	p.expect(wire.KindChallenge, &challenge)
	p.nonce = challenge.Nonce
	return p
}

func (p *puppet) hello(name, role string) wire.Hello {
	hello := wire.Hello{Name: name, Role: role, Decryptor: wire.SignKey(p.identity, wire.RoleDecryptor, p.decryptor.PublicKey())}
	if role == wire.RoleClient {
		hello.Client = wire.SignKey(p.identity, wire.RoleClient, p.masker.PublicKey())
	}
	hello.Prove(p.identity, p.nonce)
	return hello
}

// puppet returns one that the server has seated.
func (f *federation) puppet(name, role string) *puppet {
	f.t.Helper()
	p := f.dial()
	p.send(wire.KindHello, 0, p.hello(name, role))
	p.expect(wire.KindWelcome, nil)
	var pinging context.Context
	pinging, p.silence = context.WithCancel(f.ctx)
	go func() {
		for pinging.Err() == nil && p.ws.WriteControl(websocket.PingMessage, nil, time.Time{}) == nil {
			time.Sleep(100 * time.Millisecond)
		}
	}()
	eventually(f.t, name, func() bool { return f.joined(name) })
	return p
}

// fit waits for a task, and returns the upload with which stepper(4) would answer it.
func (p *puppet) fit() (id uint32, upload []byte) {
	p.t.Helper()
	var task wire.Task
	id, body := p.expect(wire.KindFit, &task)
	global, _, err := tensor.Decode(body)
	if err != nil {
		p.t.Fatal(err)
	}
	local := []tensor.Tensor{global[0].Clone()}
	shift(local, func() float64 { return 4 })
	return id, must(must(stage.ParseHashedOffer(task.Offer, global, taskHash(global, task.Config))).Upload(nil, p.masker, quantize.Update{Tensors: local, Weight: 4}))
}

// taskHash is as docs/spec/wire.md gives it.
func taskHash(model []tensor.Tensor, config []byte) [32]byte {
	hash := stage.Hash(model)
	return sha256.Sum256([]byte("nfsa v1 task\x00" + string(hash[:]) + string(config)))
}

// answer waits for a request, and returns the right answer to it.
func (p *puppet) answer() (id uint32, answer []byte) {
	p.t.Helper()
	id, request := p.expect(wire.KindUnmask, nil)
	return id, must(p.decryptor.Answer(must(secagg.ParseRequest(request))))
}

// raw sends one websocket message, with no regard for the format.
func (p *puppet) raw(pieces ...[]byte) {
	p.t.Helper()
	if err := p.ws.WriteMessage(websocket.BinaryMessage, slices.Concat(pieces...)); err != nil {
		p.t.Fatal(err)
	}
}

// prefix writes the start of a message as docs/spec/wire.md gives it.
func prefix(version byte, kind wire.Kind, id uint32, header, body int) []byte {
	b := binary.LittleEndian.AppendUint32([]byte{version, byte(kind)}, id)
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(b, uint32(header)), uint64(body))
}

// An impostor is a server that a test plays by hand.
type impostor struct {
	t     *testing.T
	url   string
	conns chan *wire.Conn

	nonce, charter []byte // of its challenge
}

func newImpostor(t *testing.T) *impostor { return newImpostorOver(t, false) }

func newImpostorOver(t *testing.T, tls bool) *impostor {
	s := &impostor{t: t, conns: make(chan *wire.Conn, 16), nonce: make([]byte, wire.NonceSize)}
	start := httptest.NewServer
	if tls {
		start = httptest.NewTLSServer
	}
	server := start(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, err := wire.Accept(w, r, patience); err == nil {
			s.conns <- conn
		}
	}))
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

// A guest is a real node that an impostor has welcomed.
type guest struct {
	line
	hello wire.Hello
}

func (s *impostor) welcome() guest {
	s.t.Helper()
	g := guest{line: line{t: s.t, ctx: deadline(s.t)}}
	select {
	case g.conn = <-s.conns:
	case <-time.After(patience):
		s.t.Fatal("no node came")
	}
	s.t.Cleanup(g.conn.Close)
	g.send(wire.KindChallenge, 0, wire.Challenge{Nonce: s.nonce, Charter: s.charter})
	g.expect(wire.KindHello, &g.hello)
	g.send(wire.KindWelcome, 0, wire.Welcome{Run: "run", IdleMillis: patience.Milliseconds()})
	return g
}
