package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/gorilla/websocket"
)

// linger is the time that a peer has to read a Bye.
const linger = 2 * time.Second

// StopGrace is the time that a late client's download or upload has to finish. Nothing can cut a
// message short but the end of its connection.
const StopGrace = time.Second

// A Conn carries messages. Any goroutine may send or close, but only one may receive. That one
// must close the Conn after an error, which is what frees writers that a dead peer has blocked.
type Conn struct {
	ws      *websocket.Conn
	writing chan struct{} // held for a whole message: gorilla/websocket allows one writer

	// Sending and Receiving follow the bodies that are under way.
	Sending, Receiving Meter

	mu     sync.Mutex
	timers map[*time.Timer]bool // nil once closed

	// These belong to the receiving goroutine.
	assembler
	idle    time.Duration
	between bool // no message is under way
	alive   bool // keep-alives count as signs of life
}

// NewConn wraps ws. Until KeepAlive is called, each message must start within handshake.
func NewConn(ws *websocket.Conn, handshake time.Duration) *Conn {
	c := &Conn{ws: ws, writing: make(chan struct{}, 1), timers: map[*time.Timer]bool{}, idle: handshake}
	c.next = c.nextChunk
	ws.SetPongHandler(func(string) error { return c.heard() })
	ws.SetPingHandler(func(data string) error {
		c.control(websocket.PongMessage, data)
		return c.heard()
	})
	return c
}

// KeepAlive sends pings, and lets the connection rest for as long as the peer's keep coming.
// The receiving goroutine calls it once.
func (c *Conn) KeepAlive(idle time.Duration) {
	c.idle, c.alive = idle, true
	c.pingEvery(idle / 3)
}

// pingEvery uses a timer and not a goroutine, which thousands of connections would each pay for.
func (c *Conn) pingEvery(period time.Duration) {
	c.after(period, func() {
		c.control(websocket.PingMessage, "")
		c.pingEvery(period)
	})
}

// after calls f later, unless the Conn closes first. Until then a timer keeps the Conn in memory.
func (c *Conn) after(d time.Duration, f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.timers == nil {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(d, func() {
		c.mu.Lock()
		delete(c.timers, timer)
		c.mu.Unlock()
		f()
	})
	c.timers[timer] = true
}

// control sends a ping or a pong without making the caller wait, unless something else is being
// sent, which is sign of life enough. It has no deadline of its own: a peer may rightly leave a
// full socket unread while it waits for room, and a write that times out ruins the connection.
func (c *Conn) control(kind int, data string) {
	select {
	case c.writing <- struct{}{}:
		go func() {
			defer func() { <-c.writing }()
			_ = c.ws.WriteControl(kind, []byte(data), time.Time{}) // the receiver notices a broken connection
		}()
	default:
	}
}

// heard lets a keep-alive put off the deadline, but not in mid-message: that would let a slow
// sender hold the server's buffer for ever.
func (c *Conn) heard() error {
	if c.alive && c.between {
		return c.extend()
	}
	return nil
}

func (c *Conn) extend() error { return c.ws.SetReadDeadline(time.Now().Add(c.idle)) }

func (c *Conn) nextChunk(first bool) (io.Reader, error) {
	if err := c.extend(); err != nil {
		return nil, err
	}
	c.between = first
	kind, chunk, err := c.ws.NextReader()
	if err != nil {
		return nil, err
	}
	if kind != websocket.BinaryMessage {
		return nil, Violation("the message is text, and this protocol is binary")
	}
	err = c.heard()
	c.between = false
	return chunk, err
}

// Receive reads the next message up to its body. A body that nobody reads is skipped.
func (c *Conn) Receive(limits Limits) (*Message, error) {
	if err := c.extend(); err != nil {
		return nil, c.explain(err)
	}
	c.Receiving.start(0)
	m, err := c.receive(limits)
	if err == nil {
		c.Receiving.start(m.Body)
	}
	return m, c.explain(err)
}

// ReadBody reads the next len(body) bytes of the last message's body. If ctx ends first,
// it returns ctx's error after the chunk under way, and the connection stays usable.
func (c *Conn) ReadBody(ctx context.Context, body []byte) error {
	err := c.extend() // the time since Receive was the caller's, not the sender's
	if err == nil {
		err = c.fill(ctx, body)
	}
	if err == nil {
		c.Receiving.done.Add(int64(len(body)))
	}
	if err != nil && errors.Is(err, ctx.Err()) {
		return err
	}
	return c.explain(err)
}

// SkipBody returns once the rest of the last message has come.
func (c *Conn) SkipBody() error {
	err := c.extend()
	if err == nil {
		err = c.skip()
	}
	return c.explain(err)
}

func (c *Conn) explain(err error) error {
	var timeout net.Error
	var closed *websocket.CloseError
	switch {
	case errors.As(err, &timeout) && timeout.Timeout() && c.between:
		return fmt.Errorf("silent connection: nothing came for %v", c.idle)
	case errors.As(err, &timeout) && timeout.Timeout():
		return fmt.Errorf("slow sender: a chunk of at most %d KiB took over %v", ChunkSize>>10, c.idle)
	case errors.As(err, &closed), errors.Is(err, net.ErrClosed), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the connection closed")
	}
	return err
}

// Bye tells the peer why the connection ends, and closes it once the peer has had time to read
// that. It reports whether the message went out. Any goroutine may call it.
func (c *Conn) Bye(code, reason string) bool {
	c.after(linger, c.Close)
	ctx, cancel := context.WithTimeout(context.Background(), linger)
	defer cancel()
	_, err := c.Send(ctx, KindBye, 0, Bye{Code: code, Reason: Clean(reason)})
	return err == nil
}

// Drain is for the receiving goroutine, after a Bye. It reads until the peer hangs up, because
// closing a socket with unread data resets it, and the Bye could be lost.
func (c *Conn) Drain() {
	if raw := c.ws.NetConn(); raw.SetReadDeadline(time.Now().Add(linger)) == nil {
		_, _ = io.Copy(io.Discard, raw)
	}
	c.Close()
}

// Close ends the connection at once.
func (c *Conn) Close() {
	c.mu.Lock()
	for timer := range c.timers {
		timer.Stop()
	}
	open := c.timers != nil
	c.timers = nil
	c.mu.Unlock()
	if open {
		_ = c.ws.Close()
	}
}
