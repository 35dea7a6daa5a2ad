package robust

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Krum takes the one update that lies closest to its n - numMaliciousNodes - 2 nearest neighbours,
// among n (Blanchard et al., 2017). Flower's default for numMaliciousNodes is 0. Above that, a
// round fails with fewer than 2*numMaliciousNodes + 3 updates, as Krum then protects nothing. With groups,
// one that has failed its checks, or a client that has been named, may stand for one of the malicious.
//
// Its time grows with the square of n.
func Krum(numMaliciousNodes int) (fl.UpdateStrategy, error) {
	if numMaliciousNodes < 0 {
		return nil, fmt.Errorf(`strategy "krum": num-malicious-nodes is %d, and must be at least 0`, numMaliciousNodes)
	}
	return krum{numMaliciousNodes}, nil
}

type krum struct{ malicious int }

func (krum) Name() string { return "krum" }

// Needs returns the fewest groups with which it withstands anything.
func (k krum) Needs() int { return 2*k.malicious + 3 }

// Fit returns the strategy for so many updates. Where they are too few, it leaves out of its count
// the bad clients that are known to be in none of them.
func (k krum) Fit(_, updates, excluded int) fl.UpdateStrategy {
	return krum{min(k.malicious, max(k.malicious-excluded, (updates-3)/2, 0))}
}

type candidate struct {
	model     fl.Parameters
	distances []float64 // squared, to every update and to itself
	score     float64
}

func (k krum) Combine(updates []fl.Update) (fl.Parameters, error) {
	all, err := models(updates)
	if err != nil {
		return nil, err
	}
	if k.malicious > max(0, (len(all)-3)/2) {
		return nil, fmt.Errorf("krum with num-malicious-nodes %d needs %d updates, and has %d: sample more clients, or lower it",
			k.malicious, 2*k.malicious+3, len(all))
	}
	neighbours := min(max(1, len(all)-k.malicious-2), len(all)-1)
	candidates := make([]candidate, len(all))
	for i, distances := range squaredDistances(all) {
		slices.Sort(distances)
		candidates[i] = candidate{model: all[i], distances: distances}
		for _, d := range distances[1:][:neighbours] {
			candidates[i].score += d
		}
	}
	return slices.MinFunc(candidates, compare).model, nil
}

// compare settles ties by the updates alone. They are common: with one neighbour, the two closest
// updates always have the same score.
func compare(a, b candidate) int {
	if order := cmp.Or(cmp.Compare(a.score, b.score), slices.Compare(a.distances, b.distances)); order != 0 {
		return order
	}
	return slices.CompareFunc(a.model, b.model, func(s, t tensor.Tensor) int { return bytes.Compare(s.Data, t.Data) })
}

func squaredDistances(all []fl.Parameters) [][]float64 {
	distances := make([][]float64, len(all))
	for i := range distances {
		distances[i] = make([]float64, len(all))
	}
	for index := range all[0] {
		eachChunk(all, index, func(_ int, rows [][]float64) {
			for i, a := range rows {
				for j, b := range rows[:i] {
					sum := 0.0
					for n, v := range a {
						sum += (v - b[n]) * (v - b[n])
					}
					distances[i][j] += sum
					distances[j][i] += sum
				}
			}
		})
	}
	return distances
}
