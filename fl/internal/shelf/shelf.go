// Package shelf keeps the model that each client of a process was last sent. The clients of one
// server share their models, and only the latest few are kept, so a simulation's memory does not
// grow with its clients.
package shelf

import (
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
)

// room holds every model from which a server sends steps. Of an older one a client needs only
// the tensors that have not changed since, and the latest model has those too.
const room = edition.MaxAge + 1

type entry struct {
	Model   // zero once it has lost its room
	holders int
}

var (
	mu      sync.Mutex
	shelves = map[string][]*entry{} // by server, oldest first
)

// A Place is one client's. Only one goroutine at a time may use it.
type Place struct {
	Server string
	entry  *entry
}

// Put keeps m in place of the last model. It returns m, or an equal one that another client holds.
func (p *Place) Put(m Model) Model {
	mu.Lock()
	defer mu.Unlock()
	p.leave()
	shelf := shelves[p.Server]
	i := slices.IndexFunc(shelf, func(e *entry) bool { return e.Hash == m.Hash })
	if i < 0 {
		if len(shelf) == room {
			shelf[0].Model = Model{}
			shelf = slices.Delete(shelf, 0, 1)
		}
		i, shelf = len(shelf), append(shelf, &entry{Model: m})
	}
	p.entry, shelves[p.Server] = shelf[i], shelf
	p.entry.holders++
	return p.entry.Model
}

// Get returns the client's model or, if that has lost its room, the latest. It may have no tensors.
func (p *Place) Get() Model {
	mu.Lock()
	defer mu.Unlock()
	switch shelf := shelves[p.Server]; {
	case p.entry == nil:
		return Model{}
	case p.entry.Tensors == nil && len(shelf) > 0:
		return shelf[len(shelf)-1].Model
	}
	return p.entry.Model
}

// Clear lets go of the client's model.
func (p *Place) Clear() {
	mu.Lock()
	defer mu.Unlock()
	p.leave()
}

// leave needs mu.
func (p *Place) leave() {
	if p.entry == nil {
		return
	}
	p.entry.holders--
	p.entry = nil
	shelves[p.Server] = slices.DeleteFunc(shelves[p.Server], func(e *entry) bool { return e.holders == 0 })
	if len(shelves[p.Server]) == 0 {
		delete(shelves, p.Server)
	}
}
