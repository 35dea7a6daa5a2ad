package host

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
)

func (n *Simulation) clientSitsOut(name string, round int) bool {
	return n.Dropout > 0 && n.dice("client "+name, round).Float64() < n.Dropout
}

// decryptorSitsOut takes out the share asked for, rounded up or down at random. A committee is so
// small that independent chances would often fail rounds at a rate that its threshold allows.
func (n *Simulation) decryptorSitsOut(member, round int) bool {
	dice := n.dice("committee", round)
	out := int(n.DecryptorDropout*float64(n.Decryptors) + dice.Float64())
	return dice.Perm(n.Decryptors)[member] < out
}

func (n *Simulation) dice(who string, round int) *rand.Rand {
	return rand.New(rand.NewChaCha8(sha256.Sum256(fmt.Appendf(nil, "dropout %d %d %s", n.Seed, round, who))))
}
