package trainers

import (
	"runtime"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/nfsa-fl/nfsa/models"
)

// The trainers of a process take turns on its cores and share one Model, whose pool then needs a
// workspace for each core rather than for each client.
var (
	coreCount = int64(runtime.GOMAXPROCS(0))
	cores     = semaphore.NewWeighted(coreCount)
	latest    atomic.Pointer[models.Model]
)

// share returns the Model in use if it is the same as model. Otherwise model takes its place.
func share(model *models.Model) *models.Model {
	if m := latest.Load(); m != nil && m.Name() == model.Name() && m.Schema() == model.Schema() {
		return m
	}
	latest.Store(model)
	return model
}
