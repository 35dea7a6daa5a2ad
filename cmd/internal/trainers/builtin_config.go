package trainers

import (
	"errors"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/models"
)

// The keys that a trainer reads from a task's Config. It ignores all others.
const (
	KeyModel      = "model"
	KeyEpochs     = "local-epochs"
	KeyBatchSize  = "batch-size"
	KeyLR         = "lr"
	KeyMomentum   = "momentum"
	keyProximalMu = "proximal-mu"
	KeyClipNorm   = "clip-norm"
)

// BuiltinOptions returns the model's defaults with what config sets, or says what is wrong with config.
func BuiltinOptions(model *models.Model, config fl.Config) (models.Options, error) {
	o := model.Defaults()
	var errs [6]error
	o.Epochs, errs[0] = config.Int(KeyEpochs, o.Epochs)
	o.BatchSize, errs[1] = config.Int(KeyBatchSize, o.BatchSize)
	o.LearningRate, errs[2] = config.Float(KeyLR, o.LearningRate)
	o.Momentum, errs[3] = config.Float(KeyMomentum, o.Momentum)
	o.ProximalMu, errs[4] = config.Float(keyProximalMu, o.ProximalMu)
	o.ClipNorm, errs[5] = config.Float(KeyClipNorm, o.ClipNorm)
	if err := errors.Join(errs[:]...); err != nil {
		return o, err
	}
	return o, o.Check()
}
