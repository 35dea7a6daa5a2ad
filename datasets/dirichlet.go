package datasets

import (
	"maps"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"
)

// minDirichlet is the least number of training images that a client gets,
// where there are enough: skewed draws would leave many with none.
const minDirichlet = 10

// dealSkewed shares out each class in proportions drawn from Dirichlet(alpha).
// A client's test images follow the same proportions as its training images.
func dealSkewed(lots []lot, pool lot, alpha float64, random *rand.Rand) {
	classes := make(map[uint16]lot)
	for _, p := range pool.train {
		classes[p.label()] = lot{train: append(classes[p.label()].train, p)}
	}
	for _, p := range pool.test {
		class := classes[p.label()]
		class.test = append(class.test, p)
		classes[p.label()] = class
	}
	gamma := distuv.Gamma{Alpha: alpha, Beta: 1, Src: random}
	edges := make([]float64, len(lots)+1)
	for _, label := range slices.Sorted(maps.Keys(classes)) {
		total := 0.0
		for total == 0 { // at a tiny alpha, every draw may underflow
			for i := range lots {
				total += gamma.Rand()
				edges[i+1] = total
			}
		}
		for i := range lots {
			lots[i].add(classes[label].between(edges[i]/total, edges[i+1]/total))
		}
	}
	topUp(lots, min(minDirichlet, len(pool.train)/len(lots)))
}

// topUp brings every lot to least training images, at the cost of the largest.
func topUp(lots []lot, least int) {
	donors := make([]*lot, len(lots))
	for i := range lots {
		donors[i] = &lots[i]
	}
	slices.SortStableFunc(donors, func(a, b *lot) int { return len(b.train) - len(a.train) })
	for i := range lots {
		for len(lots[i].train) < least {
			donor := donors[0]
			if last := len(donor.train) - 1; last >= least {
				lots[i].train, donor.train = append(lots[i].train, donor.train[last]), donor.train[:last]
			} else {
				donors = donors[1:]
			}
		}
	}
}
