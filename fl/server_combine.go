package fl

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/nfsa-fl/nfsa/tensor"
)

// combine calls the strategy once for each group of tensors that the same clients share. A group
// that no majority shares stays as it was, or a few bad clients could set it at will: those
// tensors are frozen.
func (a Plain) combine(byName map[string]Update, model Parameters) (next Parameters, frozen []string, err error) {
	var updates []Update
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		updates = append(updates, byName[name])
	}
	next = make(Parameters, len(model))
	for _, group := range groupBySharers(updates, len(model)) {
		var sharers []Update
		for _, u := range updates {
			if !u.Parameters[group[0]].Absent() {
				u.Parameters = pick(u.Parameters, group)
				sharers = append(sharers, u)
			}
		}
		combined := pick(model, group)
		if 2*len(sharers) <= len(updates) {
			combined = clone(combined)
			for _, t := range combined {
				frozen = append(frozen, t.Name)
			}
		} else if combined, err = a.combineGroup(sharers, combined); err != nil {
			return nil, nil, fmt.Errorf("strategy %q: %w", a.Strategy.Name(), err)
		}
		for i, place := range group {
			next[place] = combined[i]
		}
	}
	return next, frozen, nil
}

func (a Plain) combineGroup(sharers []Update, global Parameters) (Parameters, error) {
	combined, err := a.Strategy.Combine(sharers)
	if err == nil {
		combined, err = tensor.Match(combined, global)
	}
	for i := 0; err == nil && i < len(global); i++ {
		err = checkStep(combined[i], global[i])
	}
	return combined, err
}

// groupBySharers returns the places of a model's tensors, in groups that the same updates have.
func groupBySharers(updates []Update, tensors int) (groups [][]int) {
	index := map[string]int{}
	for place := range tensors {
		var sharers []byte
		for _, u := range updates {
			sharers = strconv.AppendBool(sharers, u.Parameters[place].Absent())
		}
		if _, ok := index[string(sharers)]; !ok {
			index[string(sharers)], groups = len(groups), append(groups, nil)
		}
		groups[index[string(sharers)]] = append(groups[index[string(sharers)]], place)
	}
	return groups
}

func pick(tensors Parameters, places []int) (picked Parameters) {
	for _, place := range places {
		picked = append(picked, tensors[place])
	}
	return picked
}
