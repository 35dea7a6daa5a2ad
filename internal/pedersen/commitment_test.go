package pedersen

import (
	"encoding/hex"
	"strings"
	"testing"

	"filippo.io/edwards25519"
)

func refused(t *testing.T, c Commitment, want string) {
	t.Helper()
	_, summing := Sum([]Commitment{must(Sum(nil)), c})
	_, opening := Opener(c, nil, 8)
	for _, err := range []error{c.Check(), summing, opening} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%x: the error is %v, want %q", c, err, want)
		}
	}
}

func TestPointsWithAPartOfSmallOrderAreRefused(t *testing.T) {
	ofOrderEight := must(new(edwards25519.Point).SetBytes(must(hex.DecodeString("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05"))))
	for _, honest := range []Commitment{must(Sum(nil)), must(Commit([]int32{1, -2}, 2, 8, ScalarOf(3)))} {
		p := must(honest.point())
		for range 7 {
			refused(t, Commitment(p.Add(p, ofOrderEight).Bytes()), "outside the group")
		}
		if Commitment(p.Add(p, ofOrderEight).Bytes()) != honest {
			t.Error("the point's order is not 8")
		}
	}
}

func TestOtherEncodingsAreRefused(t *testing.T) {
	refused(t, Commitment{}, "outside the group")
	refused(t, Commitment{2}, "not a point")
	// The identity, with x = -0, and with y = 1 + the prime.
	refused(t, Commitment{0: 1, 31: 0x80}, "not canonical")
	refused(t, Commitment(must(hex.DecodeString("ee"+strings.Repeat("ff", 30)+"7f"))), "not canonical")
}
