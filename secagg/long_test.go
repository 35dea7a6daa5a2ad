package secagg

import (
	"bytes"
	"encoding/binary"
	"math/big"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
)

// longFixture returns a message of the round in testdata/v2, which has 2^40 values. The Python
// reference wrote these files, and they never change.
func longFixture(name string) []byte {
	return must(os.ReadFile(filepath.Join("testdata", "v2", name+".bin")))
}

func TestVersion2StillOpens(t *testing.T) {
	var private [32]byte
	for i := range private {
		private[i] = byte(i)
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	q := must(ParseRequest(longFixture("request")))
	answer := must(must(newDecryptor(private)).Answer(q))
	runtime.ReadMemStats(&after)
	r, p := q.Round(), q.Round().Params()
	if p.Length != 1<<40 || !bytes.Equal(r.Bytes(), longFixture("round")) || !bytes.Equal(answer, longFixture("answer")) {
		t.Errorf("the round of %d values or its answer has changed", p.Length)
	}
	if used := after.TotalAlloc - before.TotalAlloc; used > 16<<20 {
		t.Errorf("the decryptor allocated %d bytes", used)
	}

	// The last block lies far beyond 2^32 in the key stream.
	mask := must(p.openMask(slices.Repeat([]uint64{1}, 2*p.degree()), r.maskInput))
	defer mask.Close()
	_, lo := mask.Block(uint32(p.grid().blocks() - 1))
	if !slices.EqualFunc(lo[:64], longFixture("mask"), func(got uint64, want byte) bool { return got == uint64(want) }) {
		t.Errorf("the last block's mask starts with %v", lo[:64])
	}
}

func TestEachLengthHasOneVersion(t *testing.T) {
	encode := func(length int) []byte {
		return must(NewRound(must(Plan(Config{Length: length, Clients: 3})), committeeOf(someDecryptors()[:5]), [32]byte{})).Bytes()
	}
	short, long := encode(1<<31-1), encode(1<<31)
	if short[0] != 1 || len(short) != 82+5*32 || long[0] != 2 || len(long) != 86+5*32 {
		t.Errorf("got version %d in %d bytes, and then version %d in %d", short[0], len(short), long[0], len(long))
	}
	if a, b := must(ParseRound(short)).params.Length, must(ParseRound(long)).params.Length; a != 1<<31-1 || b != 1<<31 {
		t.Errorf("the lengths read as %d and %d", a, b)
	}
	withLength := func(n uint64) []byte { return changed(long, prefixSize, binary.LittleEndian.AppendUint64(nil, n)...) }
	for cause, round := range map[string][]byte{
		"version 2, which does not carry the length 2147483647": withLength(1<<31 - 1),
		"version 1, which does not carry the length 2147483648": changed(short, prefixSize, 0, 0, 0, 0x80),
		"length 1099511627777 is not between":                   withLength(1<<40 + 1),
		"does not carry the length -1":                          withLength(1<<64 - 1),
		"truncated: 85 bytes":                                   long[:85],
		"truncated: 242 bytes":                                  long[:len(short)],
	} {
		_, err := ParseRound(round)
		refused(t, err, cause)
	}
	_, err := ParseRequest(changed(longFixture("request"), 0, 2))
	refused(t, err, "request has format version 2")
}

func TestTheLongestUploadsHaveTheirSize(t *testing.T) {
	for _, bits := range []int{8, 17, 32} {
		p := must(Plan(Config{Length: maxLength, Clients: 100, Bits: bits}))
		// Blocks and rows round up, by less than this margin allows.
		want := new(big.Rat).SetFrac64(int64(p.degree()*(p.slots*p.width+7)), int64(8*(p.degree()-checkColumns)*p.slots*p.digits))
		size, _ := want.Mul(want, big.NewRat(maxLength, 1)).Float64()
		if extra := float64(p.UploadSize()-p.correctionsSize()) - size; extra < 0 || extra > 200 {
			t.Errorf("%v: an upload has %d bytes, want %.0f and the corrections", p, p.UploadSize(), size)
		}
		if p.Modulus(maxLength-1) == 0 || p.grid().blocks() >= 1<<30 {
			t.Errorf("%v has %d blocks, and the last value's modulus is %d", p, p.grid().blocks(), p.Modulus(maxLength-1))
		}
	}
}
