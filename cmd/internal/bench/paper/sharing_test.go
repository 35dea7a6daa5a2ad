package paper_test

import (
	"bytes"
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

func same(a, b paper.Vector) bool { return bytes.Equal(a.Append(nil), b.Append(nil)) }

func TestExactlyThresholdSharesReconstruct(t *testing.T) {
	const holders, threshold = 6, 4
	for name, a := range arithmetics {
		space := must(a.Space(128, 18))
		secret := paper.RandomVectors(space, 1)[0]
		for parts, build := range map[int]func(threshold int) paper.Splitter{
			1: func(threshold int) paper.Splitter { return must(paper.Shamir(space, holders, threshold)) },
			3: func(threshold int) paper.Splitter { return must(paper.Packed(space, holders, threshold, 3)) },
		} {
			s, oneShort := build(threshold), build(threshold-1)
			all := s.Split(secret)
			if same(all[0], s.Split(secret)[0]) || s.Shares().Size()*parts != space.Size() {
				t.Errorf("%s, %d parts: the shares repeat, or have %d bytes", name, parts, s.Shares().Size())
			}
			for set := range uint(1 << holders) {
				shares := make([]paper.Vector, holders)
				for m := range shares {
					if set>>m&1 == 1 {
						shares[m] = all[m]
					}
				}
				got, err := s.Join(shares)
				if enough := bits.OnesCount(set) >= threshold; enough != (err == nil && same(got, secret)) {
					t.Errorf("%s, %d parts, holders %06b: %v", name, parts, set, err)
				}
				if got, err := oneShort.Join(shares); err == nil && same(got, secret) {
					t.Errorf("%s, %d parts: the polynomial's degree is too low", name, parts)
				}
			}
		}
	}
}

func TestBothSharingsDeliverTheSecret(t *testing.T) {
	for name, a := range arithmetics {
		space := must(a.Space(64, 100))
		secret, splitter := paper.RandomVectors(space, 1)[0], must(paper.Shamir(space, 5, 3))
		for holderBytes, s := range map[int]paper.Sharing{2 + 800: paper.TwoLayer(splitter), 2 + 828 + 800: paper.Forwarded(splitter)} {
			got, costs, err := paper.Share(s, secret, map[int]bool{0: true, 3: true})
			if err != nil || !same(got, secret) || costs.Holder.Bytes != holderBytes {
				t.Errorf("%s, %T: %+v, %v", name, s, costs, err)
			}
		}
	}
}

func TestTheServerSeesNoShare(t *testing.T) {
	for name, a := range arithmetics {
		// With a threshold of one, each share is the secret itself.
		space := must(a.Space(64, 4))
		secret, splitter := paper.RandomVectors(space, 1)[0], must(paper.Shamir(space, 1, 1))
		seeds := []paper.Seed{paper.RandomSeed()}
		for _, s := range []paper.Sharing{paper.TwoLayer(splitter), paper.Forwarded(splitter)} {
			if bytes.Contains(s.Deal(secret, seeds), secret.Append(nil)) {
				t.Errorf("%s, %T: the share is in clear", name, s)
			}
		}
		s := paper.Forwarded(splitter)
		box := s.Deal(secret, seeds)
		box[20] ^= 1
		if _, err := s.Answer(box, seeds); err == nil {
			t.Errorf("%s: a changed share passes", name)
		}
		if secret.Parse(bytes.Repeat([]byte{0xff}, space.Size())) == nil || secret.Parse(nil) == nil {
			t.Errorf("%s: a bad vector passes", name)
		}
	}
}

func TestRoundOverPackedSharing(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	for _, a := range arithmetics {
		mask := must(a.Mask(paper.MaskConfig{Length: 100, Bits: 32, Packing: 1, DeltaBits: 4}))
		p := paper.Protocol{Mask: mask, Sharing: paper.TwoLayer(must(paper.Packed(mask.Keys(), 20, 14, 4)))}
		silent := map[int]bool{}
		for _, m := range rng.Perm(20)[:6] {
			silent[m] = true
		}
		costs := checkSum(t, rng, p, paper.Round{Survivors: []int{2, 0}, Silent: silent})
		if want := 4 + mask.Keys().Size()/4; costs.Holder.Bytes != want {
			t.Errorf("a decryptor has %d bytes, want %d", costs.Holder.Bytes, want)
		}
	}
}
