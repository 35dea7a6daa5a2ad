package fl

import (
	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// named returns the tally's model as a task describes it.
func (t *tally) named() *wire.Model {
	return &wire.Model{Round: t.model.Round, Hash: t.model.Hash[:], Quick: t.model.Quick}
}

// download returns a task's description of its model, and the body that brings p up to it. whole
// is the model as safetensors.
func (t *tally) download(p *hub.Peer, whole [][]byte) (*wire.Model, [][]byte) {
	if !p.Has(wire.FeatureChanges) {
		return nil, whole
	}
	named := t.named()
	if held := p.Holds(); held != nil {
		var changes [][]byte
		if changes, named.Changes = t.model.Changes(held.Round, held.Hash); named.Changes {
			return named, changes
		}
	}
	return named, whole
}
