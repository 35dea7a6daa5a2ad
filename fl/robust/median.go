package robust

import "github.com/nfsa-fl/nfsa/fl"

// Median takes the median of each value over the clients (Yin et al., 2018). It withstands any
// minority of bad clients. Flower calls it FedMedian.
func Median() fl.UpdateStrategy { return median{} }

type median struct{}

func (median) Name() string { return "median" }

func (median) Combine(updates []fl.Update) (fl.Parameters, error) {
	return trim(updates, (len(updates)-1)/2)
}
