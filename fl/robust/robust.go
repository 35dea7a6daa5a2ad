// Package robust has strategies that withstand some clients sending bad updates: [Median],
// [TrimmedMean] and [Krum].
//
// They look at each client's update, as the Strategy of [fl.Plain], or under secure aggregation at
// the mean of each group, as that of an [fl.NFSA] with Groups. They ignore the number of examples, which a bad client could overstate,
// and their result does not depend on the order of the updates.
package robust

import (
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// chunk is the number of values of each client that are held as float64 at a time.
const chunk = 256

// models returns each update's tensors, all in the first one's order.
func models(updates []fl.Update) ([]fl.Parameters, error) {
	if len(updates) == 0 {
		return nil, errors.New("there are no updates to combine")
	}
	all := make([]fl.Parameters, len(updates))
	for i, u := range updates {
		var err error
		if all[i], err = tensor.Match(u.Parameters, updates[0].Parameters); err != nil {
			return nil, fmt.Errorf("update %d: %w", i, err)
		}
	}
	return all, nil
}

// eachChunk walks through the tensor at index in all models at once. Each call gets one row of
// values for each model, which start at the element from.
func eachChunk(models []fl.Parameters, index int, visit func(from int, rows [][]float64)) {
	length := models[0][index].Len()
	rows := make([][]float64, len(models))
	for i := range rows {
		rows[i] = make([]float64, min(chunk, length))
	}
	for from := 0; from < length; from += chunk {
		for i, model := range models {
			rows[i] = rows[i][:model[index].ReadFloats(rows[i], from)]
		}
		visit(from, rows)
	}
}
