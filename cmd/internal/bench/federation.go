package bench

import (
	"context"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// A federation is everyone who takes part in the rounds.
type federation struct {
	config     Config
	trials     bool // the client is also timed alone
	rules      rules
	updates    Updates
	attempt    stage.Attempt
	survivors  []*secagg.Client
	decryptors []*secagg.Decryptor
	outcomes   []outcome // of the rounds that were measured

	upload []byte // reused, as by a client that stays for many rounds
}

func newFederation(ctx context.Context, u Updates, c Config) (*federation, error) {
	survivors, err := c.check(len(u.weights))
	if err != nil {
		return nil, err
	}
	f := &federation{config: c, rules: unchartered{}, attempt: stage.Attempt{
		Run: "bench", Round: 2, Clients: len(u.weights), Ranges: u.ranges(survivors),
		Settings: stage.Settings{Bits: c.Bits, Threshold: c.Threshold, Packing: c.Packing, MinSurvivors: min(3, survivors)},
	}}
	for range c.Decryptors {
		d, err := secagg.NewDecryptor()
		if err != nil {
			return nil, err
		}
		f.decryptors, f.attempt.Committee = append(f.decryptors, d), append(f.attempt.Committee, d.PublicKey())
	}
	for range survivors {
		client, err := secagg.NewClient()
		if err != nil {
			return nil, err
		}
		f.survivors = append(f.survivors, client)
	}

	// A round of one value makes everyone agree on keys.
	f.use(u.head())
	if _, err := f.round(ctx); err != nil {
		return nil, err
	}
	if f.use(u); c.Compact {
		return f, f.turnCompact(ctx)
	}
	return f, nil
}

// modelHash is the one that a run with a's settings takes.
func modelHash(a stage.Attempt) [32]byte {
	if a.Compact {
		return stage.QuickHash(a.Model)
	}
	return stage.Hash(a.Model)
}

func (f *federation) use(u Updates) { f.updates, f.attempt.Model = u, model(u.global) }

// send does all that a client does with an offer, given the model's hash.
func (f *federation) send(client int, message []byte, hash [32]byte) (offer, error) {
	o, err := f.rules.accept(client, message, f.attempt.Model, hash)
	if err != nil {
		return nil, err
	}
	f.upload, err = o.Upload(f.upload[:0], f.survivors[client], f.updates.of(client))
	return o, err
}
