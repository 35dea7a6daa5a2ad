package bench

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// chartered rules do what package fl does under a charter, with every ledger in a real file.
type chartered struct {
	dir            string
	charter        *charter.Charter
	config         map[string]any
	sites, members []*charter.Party
	seats          [][]byte
	ledgers        []io.Closer
	round          int
}

// adoptCharter puts f's rounds under a charter, whose files go in dir. The caller must close the
// result, even after an error.
func (f *federation) adoptCharter(dir string) (c *chartered, err error) {
	a := f.attempt
	c = &chartered{dir: dir, round: 1, config: map[string]any{"lr": 0.05, "local-epochs": 1}}
	terms := charter.Terms{
		Rounds: 1 << 20, MinSurvivors: a.MinSurvivors, CorruptClients: new(a.MinSurvivors - 2), Model: charter.ModelOf(a.Model), Config: c.config,
		Committee: charter.Committee{Threshold: a.Threshold}, Aggregation: charter.Aggregation{Bits: a.Bits, Packing: a.Packing, Compact: a.Compact},
	}
	var sites, members []*fl.Identity
	if sites, terms.Clients, err = enrol(fl.RoleClient, a.Clients); err != nil {
		return c, err
	}
	if members, terms.Decryptors, err = enrol(fl.RoleDecryptor, len(f.decryptors)); err != nil {
		return c, err
	}
	if c.charter, err = charter.New(terms); err != nil {
		return c, err
	}
	if c.sites, err = c.join(fl.RoleClient, sites[:len(f.survivors)]); err != nil {
		return c, err
	}
	if c.members, err = c.join(fl.RoleDecryptor, members); err != nil {
		return c, err
	}
	for i, d := range f.decryptors {
		seat, err := c.members[i].Seat(d.PublicKey())
		if err != nil {
			return c, err
		}
		c.seats = append(c.seats, seat.Bytes())
	}
	f.rules = c
	return c, nil
}

func enrol(role fl.Role, n int) (identities []*fl.Identity, keys map[string]charter.Key, _ error) {
	keys = map[string]charter.Key{}
	for i := range n {
		identity, err := fl.NewIdentity(fmt.Sprintf("%s-%d", role, i))
		if err != nil {
			return nil, nil, err
		}
		identities, keys[identity.Name()] = append(identities, identity), identity.Key()
	}
	return identities, keys, nil
}

func (c *chartered) join(role fl.Role, identities []*fl.Identity) (parties []*charter.Party, _ error) {
	for _, identity := range identities {
		party, ledger, err := fl.OpenParty(c.charter, identity, role, c.dir)
		if err != nil {
			return nil, err
		}
		parties, c.ledgers = append(parties, party), append(c.ledgers, ledger)
	}
	return parties, nil
}

func (c *chartered) Close() (err error) {
	for _, ledger := range c.ledgers {
		err = errors.Join(err, ledger.Close())
	}
	return errors.Join(err, os.RemoveAll(c.dir))
}

func (c *chartered) task(model []tensor.Tensor, hash [32]byte) charter.Task {
	return charter.Task{Model: model, Configs: []map[string]any{c.config}, Hash: hash}
}

// begin takes a new round each time, since no ledger allows one twice.
func (c *chartered) begin(a stage.Attempt) (_ summer, err error) {
	c.round++
	a.Round, a.ModelHash = c.round, modelHash(a)
	if err := c.charter.CheckTask(a.Round, false, c.task(a.Model, a.ModelHash)); err != nil {
		return nil, err
	}
	seats := make([]charter.Seat, len(c.seats))
	for i, seat := range c.seats {
		if seats[i], err = c.charter.ParseSeat(seat); err != nil {
			return nil, err
		}
	}
	if err := atomicfile.WriteSmall(filepath.Join(c.dir, "begun"), fmt.Append(nil, a.Round)); err != nil {
		return nil, err
	}
	return c.charter.NewServer(a, seats)
}

func (c *chartered) accept(client int, message []byte, model []tensor.Tensor, hash [32]byte) (offer, error) {
	return c.sites[client].Accept(message, c.task(model, hash))
}

func (c *chartered) answer(member int, d *secagg.Decryptor, request []byte) ([]byte, error) {
	return c.members[member].Answer(d, request)
}
