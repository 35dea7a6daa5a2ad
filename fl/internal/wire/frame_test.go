package wire

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
)

var errHungUp = errors.New("hung up")

func chunked(chunks [][]byte) *assembler {
	return &assembler{next: func(bool) (io.Reader, error) {
		if len(chunks) == 0 {
			return nil, errHungUp
		}
		chunk := chunks[0]
		chunks = chunks[1:]
		return bytes.NewReader(chunk), nil
	}}
}

func readWhole(chunks [][]byte, limits Limits) (*Message, []byte, error) {
	a := chunked(chunks)
	m, err := a.receive(limits)
	if err != nil {
		return nil, nil, err
	}
	body, err := io.ReadAll(a)
	return m, body, err
}

func TestEveryCutIsNoticed(t *testing.T) {
	whole := knownAnswers()["upload"]
	for n := range len(whole) {
		if _, _, err := readWhole([][]byte{whole[:n], whole[n:]}, NodeLimits); !errors.As(err, new(Violation)) {
			t.Errorf("a message cut after %d bytes gave %v", n, err)
		}
	}
}

func TestViolations(t *testing.T) {
	long := append(head(KindAnswer, 1, nil, ChunkSize), make([]byte, ChunkSize)...)
	for want, chunks := range map[string][][]byte{
		"version 2":                    {{2}},
		"its header has 131073 bytes":  {head(KindHello, 0, make([]byte, 128<<10+1), 0)},
		"has 18446744073709551615":     {head(KindUpload, 0, nil, -1)},
		"longer than its message says": {long},
		"shorter than its message":     {long[:ChunkSize], long[ChunkSize+1:]},
		"hung up":                      {long[:ChunkSize]},
	} {
		if _, _, err := readWhole(chunks, NodeLimits); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// Whatever the reader accepts encodes to the same bytes, and no header makes a side panic.
func FuzzMessage(f *testing.F) {
	for _, message := range knownAnswers() {
		f.Add(message)
		f.Add(message[:len(message)-1])
		f.Add(append(message, 0))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, body, err := readWhole(slices.Collect(slices.Chunk(data, ChunkSize)), NodeLimits)
		if err != nil {
			return
		}
		if again := append(head(m.Kind, m.ID, m.header, m.Body), body...); !bytes.HasPrefix(data, again) || len(again) < min(len(data), ChunkSize) {
			t.Errorf("%x was read as %x", data, again)
		}
		var hello Hello
		if m.Header(&hello) == nil {
			if _, err := hello.Verify([]byte("a nonce that nobody has signed..")); err == nil {
				t.Errorf("%+v was believed", hello)
			}
		}
	})
}

func TestCleanKeepsOneShortLine(t *testing.T) {
	if got := Clean("a\r\n\x1b[0m\u202eé" + strings.Repeat("x", 1000)); !strings.HasPrefix(got, "a   [0m é") || len(got) > 510 {
		t.Errorf("got %q", got)
	}
}
