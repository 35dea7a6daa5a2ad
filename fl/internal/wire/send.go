package wire

import (
	"context"
	"encoding/json"
	"errors"
	"io"

	"github.com/gorilla/websocket"
)

// A Body may be made as it is sent. WriteTo must write exactly Size bytes.
type Body interface {
	Size() int64
	io.WriterTo
}

// Pieces are a Body that is in memory.
type Pieces [][]byte

// Size returns the length of all pieces.
func (p Pieces) Size() (size int64) {
	for _, piece := range p {
		size += int64(len(piece))
	}
	return size
}

// WriteTo may be called any number of times.
func (p Pieces) WriteTo(w io.Writer) (written int64, err error) {
	for _, piece := range p {
		n, err := w.Write(piece)
		if written += int64(n); err != nil {
			return written, err
		}
	}
	return written, nil
}

// From returns all but the first n bytes, of which there must be as many.
func (p Pieces) From(n int64) Pieces {
	for ; n > int64(len(p[0])); p = p[1:] {
		n -= int64(len(p[0]))
	}
	return append(Pieces{p[0][n:]}, p[1:]...)
}

// Send is [Conn.SendBody] for a body of the given pieces.
func (c *Conn) Send(ctx context.Context, kind Kind, id uint32, header any, body ...[]byte) (int64, error) {
	return c.SendBody(ctx, kind, id, header, Pieces(body))
}

// SendBody writes a message, and returns its length. ctx must have a deadline. A message that fails
// or is cancelled part of the way through closes the connection.
func (c *Conn) SendBody(ctx context.Context, kind Kind, id uint32, header any, body Body) (int64, error) {
	var encoded []byte
	if header != nil {
		var err error
		if encoded, err = json.Marshal(header); err != nil {
			return 0, err
		}
	}
	start := head(kind, id, encoded, body.Size())
	size := int64(len(start)) + body.Size()

	select {
	case c.writing <- struct{}{}:
		defer func() { <-c.writing }()
	case <-ctx.Done():
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	c.Sending.start(size)
	defer c.Sending.start(0)
	w := &chunker{ctx: ctx, conn: c, left: size}
	if err := w.writeAll(start, body); err != nil {
		c.Close()
		return 0, err
	}
	return size, nil
}

var errBodySize = errors.New("a body has another size than it had said")

// A chunker cuts one message into chunks.
type chunker struct {
	ctx   context.Context
	conn  *Conn
	chunk io.WriteCloser // nil between chunks
	room  int            // in that chunk
	left  int64          // of the message
}

func (w *chunker) writeAll(start []byte, body Body) error {
	deadline, _ := w.ctx.Deadline()
	if err := w.conn.ws.SetWriteDeadline(deadline); err != nil {
		return err
	}
	if _, err := w.Write(start); err != nil {
		return err
	}
	if _, err := body.WriteTo(w); err != nil || w.left == 0 {
		return err
	}
	return errBodySize
}

func (w *chunker) Write(p []byte) (written int, err error) {
	if int64(len(p)) > w.left {
		return 0, errBodySize
	}
	for written < len(p) {
		if w.chunk == nil {
			if w.chunk, err = w.conn.ws.NextWriter(websocket.BinaryMessage); err != nil {
				return written, err
			}
			w.room = ChunkSize
		}
		n, err := w.chunk.Write(p[written:min(written+w.room, len(p))])
		if written, w.room, w.left = written+n, w.room-n, w.left-int64(n); err == nil && (w.room == 0 || w.left == 0) {
			err = w.endChunk()
		}
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

func (w *chunker) endChunk() error {
	w.conn.Sending.done.Add(int64(ChunkSize - w.room))
	err := w.chunk.Close()
	if w.chunk = nil; err != nil || w.left == 0 {
		return err
	}
	return w.ctx.Err()
}
