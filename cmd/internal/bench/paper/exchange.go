package paper

import (
	"crypto/ecdh"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"

	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// A Cost is the CPU time of one party, and its bytes in and out.
type Cost struct {
	Time  stopwatch.Milliseconds
	Bytes int
}

// Costs are those of the online phase. For users and holders, they are the least of any one.
type Costs struct{ User, Holder, Server Cost }

func (c *Cost) keepBest(watch stopwatch.Watch, bytes int) {
	c.Time.KeepBest(watch.Elapsed())
	c.Bytes = bytes
}

func (c *Cost) add(watch stopwatch.Watch, bytes int) {
	c.Time += watch.Elapsed()
	c.Bytes += bytes
}

// An exchange is one run of a Sharing, with all its parties.
type exchange struct {
	sharing   Sharing
	round     uint64
	collector Collector
	// The agreed secrets, by dealer and then holder, as each side has computed them.
	atDealer, atHolder [][][]byte
	Costs
}

// newExchange runs the offline phase, Algorithm 1, with X25519.
func newExchange(s Sharing, dealers int, round uint64) (*exchange, error) {
	keys := make([]*ecdh.PrivateKey, dealers+s.Holders())
	for i := range keys {
		var err error
		if keys[i], err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
			return nil, err
		}
	}
	e := &exchange{sharing: s, round: round, collector: s.Collector(), atDealer: make([][][]byte, dealers), atHolder: make([][][]byte, dealers)}
	for i, dealer := range keys[:dealers] {
		for _, holder := range keys[dealers:] {
			mine, err := dealer.ECDH(holder.PublicKey())
			if err != nil {
				return nil, err
			}
			theirs, err := holder.ECDH(dealer.PublicKey())
			if err != nil {
				return nil, err
			}
			e.atDealer[i], e.atHolder[i] = append(e.atDealer[i], mine), append(e.atHolder[i], theirs)
		}
	}
	return e, nil
}

// seed returns Hash(kappa || r).
func (e *exchange) seed(agreed []byte) Seed {
	return sha256.Sum256(binary.LittleEndian.AppendUint64(agreed[:len(agreed):len(agreed)], e.round))
}

func (e *exchange) deal(dealer int, secret Vector) []byte {
	var seeds []Seed
	for _, agreed := range e.atDealer[dealer] {
		seeds = append(seeds, e.seed(agreed))
	}
	return e.sharing.Deal(secret, seeds)
}

// recover asks the holders for the sum of the secrets that the collector has from these dealers.
func (e *exchange) recover(dealers []int, silent map[int]bool) (Vector, error) {
	const nameSize = 2 // of a dealer in the server's list
	answers := make([][]byte, e.sharing.Holders())
	for m := range answers {
		if silent[m] {
			continue
		}
		watch := stopwatch.CPU()
		relayed := e.collector.Relay(m)
		e.Server.add(watch, 0)

		watch = stopwatch.CPU()
		seeds := make([]Seed, len(dealers))
		for i, dealer := range dealers {
			seeds[i] = e.seed(e.atHolder[dealer][m])
		}
		var err error
		if answers[m], err = e.sharing.Answer(relayed, seeds); err != nil {
			return nil, err
		}
		e.Holder.keepBest(watch, nameSize*len(dealers)+len(relayed)+len(answers[m]))
		e.Server.Bytes += e.Holder.Bytes
	}
	defer e.Server.add(stopwatch.CPU(), 0)
	return e.collector.Secret(answers)
}

// Share has one dealer share a secret, and the server reconstruct it without the silent holders.
func Share(s Sharing, secret Vector, silent map[int]bool) (Vector, Costs, error) {
	e, err := newExchange(s, 1, 1)
	if err != nil {
		return nil, Costs{}, err
	}
	watch := stopwatch.CPU()
	dealt := e.deal(0, secret)
	e.User.keepBest(watch, len(dealt))

	watch = stopwatch.CPU()
	if err := e.collector.Add(dealt); err != nil {
		return nil, Costs{}, err
	}
	e.Server.add(watch, len(dealt))
	secret, err = e.recover([]int{0}, silent)
	return secret, e.Costs, err
}
