package robust

import "github.com/nfsa-fl/nfsa/fl"

// Median takes the median of each value over the clients (Yin et al., 2018). It withstands any
// minority of bad clients. Flower calls it FedMedian.
func Median() fl.UpdateStrategy { return median{} }

type median struct{}

func (median) Name() string { return "median" }

// Needs returns the fewest groups with which it withstands anything.
func (median) Needs() int { return 3 }

// Fit returns the strategy itself, which suits any number of updates.
func (m median) Fit(_, _, _ int) fl.UpdateStrategy { return m }

func (median) Combine(updates []fl.Update) (fl.Parameters, error) {
	return trim(updates, (len(updates)-1)/2)
}
