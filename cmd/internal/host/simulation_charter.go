package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/internal/nodename"
)

const (
	// studyFolder, in the run's folder, has a simulation's charter, identities and ledgers.
	studyFolder = "simulated-nodes"
	charterFile = "study.charter"
	// studyID need not be random, since these identities never leave their run. So a run resumes
	// even if it was killed before its charter was saved.
	studyID = "simulatedstudy01"
)

// A study is what a simulation needs to run under a charter.
type study struct {
	dir        string
	charter    *charter.Charter
	identities map[string]*fl.Identity
	unsaved    map[string]*fl.Identity // by path
}

// Charter puts config and the nodes under terms, to which it adds the roster. It comes after
// [Simulation.Configure], and writes nothing: call [Simulation.Save] once the folder is the server's.
//
// A resumed run keeps its identities, and with them its ledgers. Its charter is amended to the new terms.
func (n *Simulation) Charter(config *fl.ServerConfig, terms charter.Terms) (err error) {
	if err := checkOpenFiles(len(n.Clients) + n.Decryptors); err != nil {
		return err
	}
	s := &study{dir: filepath.Join(config.Dir, studyFolder), identities: map[string]*fl.Identity{}, unsaved: map[string]*fl.Identity{}}
	terms.ID, terms.Clients, terms.Decryptors = studyID, map[string]charter.Key{}, map[string]charter.Key{}
	for i := range n.Decryptors {
		name := decryptorName(i)
		if terms.Decryptors[name], err = s.enrol(name, name, config.Resume); err != nil {
			return err
		}
	}
	numbered := slices.ContainsFunc(n.Clients, func(c SimulatedClient) bool {
		return nodename.CheckWord(c.Name) != nil || s.identities[c.Name] != nil
	})
	for i := range n.Clients {
		client, number := &n.Clients[i], fmt.Sprint("client-", i)
		if numbered { // the data's own names do not suit a roster
			client.Name = number
		}
		if terms.Clients[client.Name], err = s.enrol(client.Name, number, config.Resume); err != nil {
			return err
		}
	}
	if s.charter, err = charter.New(terms); err != nil {
		return err
	}
	n.study, config.Charter = s, s.charter
	return nil
}

// checkOpenFiles tries whether the process can hold each node's lock and both ends of its
// connection, with some to spare for ledgers that are being written.
func checkOpenFiles(nodes int) error {
	needed := 3*nodes + min(nodes, 1000) + 32
	for range needed {
		file, err := os.Open(os.DevNull)
		if err != nil {
			return fmt.Errorf("%d nodes under a charter need about %d open files: %w: raise the limit with ulimit -n, or lower --clients", nodes, needed, err)
		}
		defer file.Close()
	}
	return nil
}

// enrol makes a new identity where a kill has left none, or half of one.
func (s *study) enrol(name, file string, resume bool) (charter.Key, error) {
	path := filepath.Join(s.dir, file+".key")
	identity, err := fl.LoadIdentity(path)
	if !resume || err != nil || identity.Name() != name {
		if identity, err = fl.NewIdentity(name); err != nil {
			return charter.Key{}, err
		}
		s.unsaved[path] = identity
	}
	s.identities[name] = identity
	return identity.Key(), nil
}

// Save keeps what [Simulation.Charter] has made in the run's folder.
func (n *Simulation) Save() error {
	s := n.study
	if err := os.MkdirAll(s.dir, 0o777); err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(maxJoining)
	for path, identity := range s.unsaved {
		group.Go(func() error {
			if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			return identity.Save(path)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(s.dir, charterFile), atomicfile.Pieces([]byte(s.charter.Text())))
}
