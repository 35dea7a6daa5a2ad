package robust

import (
	"fmt"
	"slices"
	"sort"

	"github.com/nfsa-fl/nfsa/fl"
)

// TrimmedMean takes the mean of each value over the clients, without the lowest and the highest
// fraction beta of them, rounded down (Yin et al., 2018). Flower calls it FedTrimmedAvg, and its
// default for beta is 0.2.
func TrimmedMean(beta float64) (fl.UpdateStrategy, error) {
	if !(beta >= 0 && beta < 0.5) {
		return nil, fmt.Errorf(`strategy "trimmed-mean": beta is %v, and must be at least 0 and below 0.5`, beta)
	}
	return trimmedMean{beta: beta}, nil
}

type trimmedMean struct {
	beta   float64
	groups int // beta is a fraction of these, where some of them are lost
}

func (trimmedMean) Name() string { return "trimmed-mean" }

// Needs returns the fewest groups of which it cuts any, or 1 if it never does.
func (s trimmedMean) Needs() int {
	const most = 1 << 16
	return max(sort.Search(most, func(n int) bool { return s.cut(n) > 0 })%most, 1)
}

// Fit returns the strategy that cuts as many of fewer updates as it would of all the groups.
func (s trimmedMean) Fit(groups, _, _ int) fl.UpdateStrategy { return trimmedMean{s.beta, groups} }

func (s trimmedMean) cut(of int) int { return int(s.beta * float64(of)) }

func (s trimmedMean) Combine(updates []fl.Update) (fl.Parameters, error) {
	return trim(updates, min(s.cut(max(len(updates), s.groups)), (len(updates)-1)/2))
}

// trim overwrites the first update with the mean of each value, without its cut lowest and highest.
func trim(updates []fl.Update, cut int) (fl.Parameters, error) {
	all, err := models(updates)
	if err != nil {
		return nil, err
	}
	column := make([]float64, len(all))
	kept := column[cut : len(column)-cut]
	for index, result := range all[0] {
		if !slices.ContainsFunc(all, func(model fl.Parameters) bool { return !model[index].Equal(result) }) {
			continue // a frozen tensor keeps its bytes, even integers that float64 cannot hold
		}
		eachChunk(all, index, func(from int, rows [][]float64) {
			for j := range rows[0] {
				for i, row := range rows {
					column[i] = row[j]
				}
				slices.Sort(column)
				sum := 0.0
				for _, v := range kept {
					sum += v
				}
				rows[0][j] = sum / float64(len(kept))
			}
			result.WriteFloats(rows[0], from)
		})
	}
	return all[0], nil
}
