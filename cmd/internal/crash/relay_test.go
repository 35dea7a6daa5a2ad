//go:build unix

package crash

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gorilla/websocket"
)

// The kinds of message, as docs/spec/wire.md numbers them.
const (
	kindWelcome  = 3
	kindFit      = 5
	kindEvaluate = 6
	kindUpload   = 7
	kindUnmask   = 8
	kindAnswer   = 9
	kindBye      = 12
)

// A moment is a point in a node's traffic: the share of its nth message of a kind that has got
// through. The zero moment never comes.
type moment struct {
	kind  byte
	nth   int32
	share float64
}

// startNode starts fl-client behind a relay that kills it at a moment, which no timer could hit.
func startNode(t *testing.T, server string, doom moment, words ...string) *process {
	var node *process
	var seen atomic.Int32
	started := make(chan struct{})
	defer close(started)

	url := relay(t, server, func(to *websocket.Conn, message []byte) bool {
		<-started
		switch kind := message[1]; {
		case kind == doom.kind && seen.Add(1) == doom.nth:
			forward(to, message, doom.share)
			node.kill()
			return false
		case kind == kindBye && doom != never: // a slow node must still reach its moment
			<-node.done
		default:
			forward(to, message, 1)
		}
		return true
	})
	node = start(t, append([]string{flClient}, append(words, "--server", url)...)...)
	return node
}

// relay returns a URL that leads to a server. Each message, either way, goes to handle, which forwards
// it and reports whether to stay connected. Messages must fit in one chunk.
func relay(t *testing.T, server string, handle func(to *websocket.Conn, message []byte) bool) string {
	pass := func(to, from *websocket.Conn) {
		defer to.Close()
		for {
			if _, message, err := from.ReadMessage(); err != nil || !handle(to, message) {
				return
			}
		}
	}
	listener := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		protocols := []string{"nfsa.v1"}
		up, _, err := (&websocket.Dialer{Subprotocols: protocols}).Dial(server, nil)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		defer up.Close()
		if down, err := (&websocket.Upgrader{Subprotocols: protocols}).Upgrade(w, r, nil); err == nil {
			go pass(down, up)
			pass(up, down)
		}
	}))
	t.Cleanup(listener.Close)
	return strings.Replace(listener.URL, "http", "ws", 1)
}

// forward sends a share of a message. A failed write shows in the other direction's read.
func forward(to *websocket.Conn, message []byte, share float64) {
	if w, err := to.NextWriter(websocket.BinaryMessage); err == nil {
		if _, _ = w.Write(message[:int(share*float64(len(message)))]); share == 1 {
			_ = w.Close()
		}
	}
}
