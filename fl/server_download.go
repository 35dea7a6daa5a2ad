package fl

import (
	"fmt"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// named returns the tally's model as a task describes it. The hash is a copy, or a peer that keeps it
// would keep the whole edition in memory.
func (t *tally) named() *wire.Model {
	hash := t.model.Hash
	return &wire.Model{Round: t.model.Round, Hash: hash[:], Quick: t.model.Quick}
}

// download returns a task's description of its model, and the body that brings p up to it. whole
// is the model as safetensors.
func (t *tally) download(p *hub.Peer, whole [][]byte) (*wire.Model, [][]byte) {
	if !p.Has(wire.FeatureChanges) {
		return nil, whole
	}
	named, body := t.named(), wire.Pieces(whole)
	if held := p.Holds(); held != nil {
		var changes [][]byte
		if changes, named.Changes = t.model.Changes(held.Round, held.Hash); named.Changes {
			body = changes
		}
	}
	if partial := p.TakePartial(); partial.Starts(named, body.Size()) {
		named.Skipped, body = partial.Bytes, body.From(partial.Bytes)
	}
	return named, body
}

// logTransfers logs how far the downloads and the uploads of a cohort have come.
func (r *run) logTransfers(round int, cohort []*hub.Peer) {
	var downloads, uploads []*wire.Meter
	for _, p := range cohort {
		if p = r.hub.Current(p); p.Connected() {
			to, from := p.Meters()
			downloads, uploads = append(downloads, to), append(uploads, from)
		}
	}
	logProgress(r.log, "sending the model", round, downloads...)
	logProgress(r.log, "receiving uploads", round, uploads...)
}

// checkLarge refuses a node whose release cannot take the run's model.
func checkLarge(hello *wire.Hello, model Status) error {
	const mostValues = math.MaxInt32 - math.MaxInt32/16 // small tensors take some further slots
	if slices.Contains(hello.Features, wire.FeatureLarge) || model.ModelValues <= mostValues && (model.ModelBytes <= maxHeldBytes || hello.Role != wire.RoleClient) {
		return nil
	}
	return fmt.Errorf("the model has %d bytes, which is too large for this node's release: upgrade nfsa there", model.ModelBytes)
}
