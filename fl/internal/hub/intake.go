package hub

import (
	"context"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/spool"
)

const (
	// A reply is slow if it falls behind fastRate, in bytes a second, by more than slack.
	fastRate = 32 << 20
	slack    = time.Second

	maxFiles   = 256
	diskBudget = 16 << 30
	copySize   = 32 << 10
)

// pieces are pooled because garbage that grew with the cohort would raise the server's peak memory.
var pieces = sync.Pool{New: func() any { return new([copySize]byte) }}

// An intake reads replies into a few buffers, which is all that the server's memory may hold.
// While links are fast, the other replies wait in their sockets. But slow links must not wait for
// each other, so once a slow reply keeps others waiting, replies go to temporary files, and take
// a buffer only when they are whole.
type intake struct {
	dir     string
	buffers chan []byte
	waiting atomic.Int32 // for a buffer

	files    chan struct{} // a token for each one in use
	slow     chan struct{} // closed once replies go to files
	slowDown func()
}

// A diskError is the server's own fault, and leaves the connection usable.
type diskError struct{ error }

func (e diskError) Error() string {
	return fmt.Sprintf("the server could not hold it in a temporary file: %v", e.error)
}

func newIntake(dir string, buffers int, size int64) *intake {
	in := &intake{
		dir:     dir,
		buffers: make(chan []byte, buffers),
		files:   make(chan struct{}, min(max(diskBudget/max(size, 1), 2), maxFiles)),
		slow:    make(chan struct{}),
	}
	in.slowDown = sync.OnceFunc(func() { close(in.slow) })
	for range buffers {
		in.buffers <- nil
	}
	return in
}

// read returns the body of conn's last message. The caller must release it.
func (in *intake) read(ctx context.Context, conn *wire.Conn, size int64) ([]byte, error) {
	select {
	case <-in.slow:
		return in.readSlow(ctx, conn, size)
	default:
	}
	body, ok := in.acquire(ctx, size, in.slow)
	if !ok {
		return in.readSlow(ctx, conn, size)
	}

	start := time.Now()
	for at := 0; at < len(body); {
		piece := body[at:min(at+wire.ChunkSize, len(body))]
		if err := conn.ReadBody(ctx, piece); err != nil {
			in.release(body)
			return nil, err
		}
		at += len(piece)
		behind := time.Since(start).Seconds() > slack.Seconds()+float64(at)/fastRate
		if !behind || at == len(body) || in.waiting.Load() == 0 {
			continue
		}
		if file, err := in.create(body[:at]); err == nil { // without a disk, the others must wait
			in.slowDown()
			in.release(body)
			return in.finish(ctx, conn, file, int64(at), size)
		}
	}
	return body, nil
}

func (in *intake) readSlow(ctx context.Context, conn *wire.Conn, size int64) ([]byte, error) {
	select {
	case in.files <- struct{}{}:
		defer func() { <-in.files }()
	case <-ctx.Done():
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	file, err := in.create(nil)
	if err != nil {
		return nil, diskError{err}
	}
	return in.finish(ctx, conn, file, 0, size)
}

// finish reads the rest of a body into file, and then all of it into a buffer.
func (in *intake) finish(ctx context.Context, conn *wire.Conn, file *os.File, at, size int64) ([]byte, error) {
	defer discard(file)
	scratch := pieces.Get().(*[copySize]byte)
	defer pieces.Put(scratch)
	for ; at < size; at += copySize {
		piece := scratch[:min(copySize, size-at)]
		if err := conn.ReadBody(ctx, piece); err != nil {
			return nil, err
		}
		if _, err := file.Write(piece); err != nil {
			return nil, diskError{err}
		}
	}
	body, ok := in.acquire(ctx, size, nil)
	if !ok {
		return nil, ctx.Err()
	}
	if _, err := file.ReadAt(body, 0); err != nil {
		in.release(body)
		return nil, diskError{err}
	}
	return body, nil
}

func (in *intake) create(content []byte) (*os.File, error) {
	file, err := spool.Create(in.dir, ".upload-*")
	if err != nil {
		return nil, err
	}
	if _, err := file.Write(content); err != nil {
		discard(file)
		return nil, err
	}
	return file, nil
}

func discard(file *os.File) {
	_ = file.Close()
	_ = os.Remove(file.Name())
}

// acquire waits for a buffer, unless ctx or instead ends first.
func (in *intake) acquire(ctx context.Context, size int64, instead <-chan struct{}) ([]byte, bool) {
	in.waiting.Add(1)
	defer in.waiting.Add(-1)
	select {
	case buffer := <-in.buffers:
		if int64(cap(buffer)) < size {
			buffer = make([]byte, size)
		}
		return buffer[:size], true
	case <-instead:
	case <-ctx.Done():
	}
	return nil, false
}

func (in *intake) release(body []byte) { in.buffers <- body }

// free lets go of the idle buffers.
func (in *intake) free() {
	for range len(in.buffers) {
		select {
		case <-in.buffers:
		default:
		}
	}
}
