package wire

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

const (
	// Version is the first byte of every message.
	Version = 1
	// Subprotocol names Version in the websocket handshake.
	Subprotocol = "nfsa.v1"
	// ChunkSize is the length of every chunk of a message but the last, so that a message that
	// was cut short shows at once.
	ChunkSize = 256 << 10

	prefixSize = 18
)

// Limits bound the messages that a side will read.
type Limits struct {
	Header int
	Body   int64
}

// The limits on a node that has not yet said who it is, on one that has, and on a server.
// A server also holds each body to the size that its task calls for.
var (
	StrangerLimits = Limits{Header: 4 << 10}
	NodeLimits     = Limits{Header: 128 << 10, Body: 1 << 40}
	ServerLimits   = Limits{Header: 16 << 20, Body: 65 << 30}
)

// A Violation is a peer's breach of the format, after which its connection is useless.
type Violation string

func (v Violation) Error() string { return string(v) }

const errTruncated = Violation("truncated message: a chunk is shorter than its message says")

// A Message has been read up to its body.
type Message struct {
	Kind Kind
	ID   uint32 // of the task that it sets or answers
	Body int64  // the length of the body

	header []byte
}

// Size returns the length of the whole message.
func (m *Message) Size() int64 { return prefixSize + int64(len(m.header)) + m.Body }

// Header decodes the message's header into the struct that its Kind calls for. Unknown fields
// are ignored, so that later releases can add some.
func (m *Message) Header(into any) error {
	if err := json.Unmarshal(m.header, into); err != nil {
		return fmt.Errorf("malformed %s header: %s", m.Kind, Clean(err.Error()))
	}
	return nil
}

// head returns the bytes of a message that come before its body.
func head(kind Kind, id uint32, header []byte, body int64) []byte {
	b := append(make([]byte, 0, prefixSize+len(header)), Version, byte(kind))
	b = binary.LittleEndian.AppendUint32(b, id)
	b = binary.LittleEndian.AppendUint32(b, uint32(len(header)))
	b = binary.LittleEndian.AppendUint64(b, uint64(body))
	return append(b, header...)
}

// An assembler joins chunks into messages.
type assembler struct {
	// next waits for a chunk: the first of a message, or a later one.
	next func(first bool) (io.Reader, error)

	chunk     io.Reader
	inChunk   int64 // bytes that chunk still owes
	inMessage int64 // bytes that the message still owes, chunk's included
}

// receive skips what is left of the last message, and reads the next one up to its body.
func (a *assembler) receive(limits Limits) (*Message, error) {
	err := a.skip()
	if err != nil {
		return nil, err
	}
	if a.chunk, err = a.next(true); err != nil {
		return nil, err
	}
	prefix, err := io.ReadAll(io.LimitReader(a.chunk, prefixSize))
	switch {
	case err != nil:
		return nil, err
	case len(prefix) > 0 && prefix[0] != Version:
		return nil, Violation(fmt.Sprintf("the message has version %d, and this side speaks version %d", prefix[0], Version))
	case len(prefix) < prefixSize:
		return nil, errTruncated
	}
	header, body := binary.LittleEndian.Uint32(prefix[6:]), binary.LittleEndian.Uint64(prefix[10:])
	if int64(header) > int64(limits.Header) {
		return nil, Violation(fmt.Sprintf("oversized message: its header has %d bytes, and the limit is %d", header, limits.Header))
	}
	if body > uint64(limits.Body) {
		return nil, Violation(fmt.Sprintf("oversized message: its body has %d bytes, and the limit is %d", body, limits.Body))
	}

	m := &Message{Kind: Kind(prefix[1]), ID: binary.LittleEndian.Uint32(prefix[2:]), Body: int64(body), header: make([]byte, header)}
	a.inMessage = m.Size() - prefixSize
	a.inChunk = min(a.inMessage, ChunkSize-prefixSize)
	if err := a.checkEnd(); err != nil {
		return nil, err
	}
	if err := a.fill(context.Background(), m.header); err != nil {
		return nil, err
	}
	return m, nil
}

// skip discards what is left of the current message.
func (a *assembler) skip() (err error) {
	if a.inMessage > 0 {
		_, err = io.Copy(io.Discard, a)
	}
	return err
}

// fill reads exactly len(p) bytes of the current message, unless ctx ends first.
func (a *assembler) fill(ctx context.Context, p []byte) error {
	for len(p) > 0 {
		if err := ctx.Err(); err != nil {
			return err
		}
		n, err := a.Read(p)
		if err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// Read reads from the current message, and returns io.EOF at its end.
func (a *assembler) Read(p []byte) (int, error) {
	if a.inMessage == 0 {
		return 0, io.EOF
	}
	if a.inChunk == 0 {
		var err error
		if a.chunk, err = a.next(false); err != nil {
			return 0, err
		}
		a.inChunk = min(a.inMessage, ChunkSize)
	}
	n, err := a.chunk.Read(p[:min(int64(len(p)), a.inChunk)])
	a.inChunk -= int64(n)
	a.inMessage -= int64(n)
	switch {
	case errors.Is(err, io.EOF) && a.inChunk > 0:
		return n, errTruncated
	case err != nil && !errors.Is(err, io.EOF):
		return n, err
	}
	return n, a.checkEnd()
}

// checkEnd makes sure that a chunk which owes nothing more holds nothing more.
func (a *assembler) checkEnd() error {
	if a.inChunk > 0 {
		return nil
	}
	var extra [1]byte
	n, err := io.ReadFull(a.chunk, extra[:])
	if n > 0 {
		return Violation("oversized message: a chunk is longer than its message says")
	} else if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
