package charter

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var queryPattern = regexp.MustCompile(`^query(\.\w+)?$`)

// covers reports whether a list has a type of Flower message. "query" covers "query.columns" too.
func covers(listed []string, messageType string) bool {
	category, _, _ := strings.Cut(messageType, ".")
	return slices.Contains(listed, messageType) || slices.Contains(listed, category)
}

// Trains reports whether the terms have a model. Without one they allow only the sums of queries.
func (t Terms) Trains() bool { return t.Model != Model{} || len(t.SummedReplies) == 0 }

func (t Terms) checkQueries() error {
	for _, kind := range t.SummedReplies {
		switch {
		case !queryPattern.MatchString(kind):
			return fmt.Errorf(`summed-replies has %.80q: give a type of query, such as "query" or "query.histogram"`, kind)
		case covers(t.ClearReplies, kind):
			return fmt.Errorf("summed-replies has %.80q, whose replies clear-replies lets the server read unmasked: keep one of the two", kind)
		}
	}
	b := t.Privacy
	switch {
	case b == nil || len(t.SummedReplies) == 0:
		return nil
	case !t.Trains() && (b.Clip != 0 || len(b.Metrics) > 0):
		return errors.New("a budget's clipping norm and metrics are for training, and this charter has no model: leave them out, since each sum declares its own norm")
	}
	return b.CheckQueries()
}

func (c *Charter) checkQuery(messageType string, evaluate bool) error {
	if evaluate || !covers(c.terms.SummedReplies, messageType) {
		return breach("summed-replies", "the server asks for the sum of the replies to %s, and the charter does not list that", show(messageType))
	}
	return nil
}

func (t Terms) explainQueries() []string {
	if len(t.SummedReplies) == 0 {
		return nil
	}
	which := fmt.Sprintf("In Flower, the server may have the sum of the sites' replies to these queries: %q.", t.SummedReplies)
	if slices.Contains(t.SummedReplies, "query") {
		which += ` "query" stands for every query that the app answers.`
	}
	cost := "Each such sum spends a round, and all its sites are asked the same, under the charter's config."
	if t.Trains() {
		cost += " It takes the place of that round's updates. If it takes round 1, no site checks the first model."
	}
	if t.Privacy != nil {
		return []string{which, cost, "A site clips its whole reply to a norm that the server declares, and adds noise to match. The budget covers all of it."}
	}
	return []string{which, cost}
}

// queryGaps is what a charter without a budget leaves open in the sums of queries.
const queryGaps = "The sum of a query is exact, so a count of one, or the last digits of a value far smaller than the others, can be one site's own. " +
	"The server can ask again without one site, and subtract."
