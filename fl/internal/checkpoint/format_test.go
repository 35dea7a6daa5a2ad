package checkpoint

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"slices"
	"testing"
)

func encoded(t *testing.T, s State, history mark) []byte {
	fill, err := encode(s, history)
	must(t, err)
	var buf bytes.Buffer
	must(t, fill(&buf))
	return buf.Bytes()
}

// testdata/v1.ckpt must stay readable for good.
func TestVersion1(t *testing.T) {
	data, history := read(t, "testdata/v1.ckpt"), linesOf(upTo(7)...)
	state, got, err := decode(data)
	must(t, err)
	if want := (mark{uint64(len(history)), sha256.Sum256([]byte(history))}); !equal(*state, stateOf(7)) || got != want {
		t.Errorf("got %+v, %v", state, got)
	}
	if !bytes.Equal(encoded(t, *state, got), data) {
		t.Error("the format changed, but not its version")
	}
}

func TestEveryFlippedBitAndEveryCutIsDamage(t *testing.T) {
	data := read(t, "testdata/v1.ckpt")
	for bit := range 8 * len(data) {
		flipped := bytes.Clone(data)
		flipped[bit/8] ^= 1 << (bit % 8)
		for _, damaged := range [][]byte{flipped, data[:bit/8]} {
			if _, _, err := decode(damaged); err == nil || errors.Is(err, errNewer) {
				t.Fatalf("at bit %d: %v", bit, err)
			}
		}
	}
}

// Each input is also tried with a right checksum, to reach the code behind it.
func FuzzDecode(f *testing.F) {
	v1 := read(f, "testdata/v1.ckpt")
	body := v1[:len(v1)-sha256.Size]
	for _, seed := range [][]byte{v1, body, body[:len(body)-8], append(slices.Clip(body), 0), preamble(1), preamble(2)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		sum := sha256.Sum256(data)
		for _, data := range [][]byte{data, slices.Concat(data, sum[:])} {
			state, history, err := decode(data)
			if err != nil {
				continue
			}
			again, historyAgain, err := decode(encoded(t, *state, history))
			if err != nil || !equal(*again, *state) || historyAgain != history {
				t.Fatalf("%+v became %+v, %v", state, again, err)
			}
		}
	})
}
