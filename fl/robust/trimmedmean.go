package robust

import (
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/fl"
)

// TrimmedMean takes the mean of each value over the clients, without the lowest and the highest
// fraction beta of them, rounded down (Yin et al., 2018). Flower calls it FedTrimmedAvg, and its
// default for beta is 0.2.
func TrimmedMean(beta float64) (fl.UpdateStrategy, error) {
	if !(beta >= 0 && beta < 0.5) {
		return nil, fmt.Errorf(`strategy "trimmed-mean": beta is %v, and must be at least 0 and below 0.5`, beta)
	}
	return trimmedMean{beta}, nil
}

type trimmedMean struct{ beta float64 }

func (trimmedMean) Name() string { return "trimmed-mean" }

func (s trimmedMean) Combine(updates []fl.Update) (fl.Parameters, error) {
	return trim(updates, int(s.beta*float64(len(updates))))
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
