package stage

import "github.com/nfsa-fl/nfsa/tensor"

// LargeModel is the number of values from which a survey costs less than the wide slots that it saves.
const LargeModel = 1 << 20

// NeedsSurvey reports whether the attempt should be preceded by one with Survey. That is so where a large
// model has no ranges yet, and its uploads would be two to three times as large without. The caller
// must see to it that no client has a release without surveys, and that the round has no groups.
func (a Attempt) NeedsSurvey() bool {
	exact := !a.Evaluate && a.Query == nil && a.Privacy == nil && !a.Commit && len(a.Only) == 0
	return exact && a.lacksRanges() && valuesIn(a.Model) >= LargeModel
}

// Survey reports whether the offer asks only for an update's peaks. The client should keep that update
// for the offer that follows.
func (o *Offer) Survey() bool { return o.layout != nil && o.layout.Surveys() }

func valuesIn(model []tensor.Tensor) (values int) {
	for _, t := range model {
		values += t.Len()
	}
	return values
}
