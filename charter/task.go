package charter

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/scalar"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// roundKeys are the names under which Flower's strategies and examples tell trainers the round.
var roundKeys = []string{"server-round", "server_round", "current-round", "current_round", "round"}

// A Task is what a server asks of a site.
type Task struct {
	Model []tensor.Tensor
	// Query is the type of the Flower query whose replies are summed. Such a task has no Model.
	Query string
	// Configs are the tables of settings that the trainer will see. Each must be the charter's.
	Configs []map[string]any
	// Extras names whatever else the trainer is handed, such as more arrays. Each must be in the
	// charter's free-config, or it could take the place of the model or the config.
	Extras []string
	// Weight names the metric of the trainer's reply that is its weight, where a server can choose.
	Weight string
	// Hash covers the model, the configs and all else that the trainer will be told. The label
	// binds it, so sites that were told different things are never in one sum.
	Hash [32]byte
}

// bind returns what stands for the model's hash in a label.
func (c *Charter) bind(task [32]byte) [32]byte {
	return sha256.Sum256(c.statement(taskContext, task[:]))
}

// CheckTask reports the term that a task breaks. [Party.Accept] calls it,
// and a server should, so as to learn of a mistake before it costs a round.
func (c *Charter) CheckTask(round int, evaluate bool, t Task) error {
	if err := c.check(); err != nil {
		return err
	}
	if err := c.checkRound(round); err != nil {
		return err
	}
	if err := c.checkWork(round, evaluate, t); err != nil {
		return err
	}
	if t.Weight != "" && t.Weight != c.terms.weight() {
		return breach("weighted-by", "the weight is %s, and the charter has %s", show(t.Weight), show(c.terms.weight()))
	}
	for _, name := range t.Extras {
		if !slices.Contains(c.terms.FreeConfig, name) {
			return breach("free-config", "the task has %s besides its model and config, and the charter does not list that", show(name))
		}
	}
	if len(t.Configs) == 0 {
		return c.checkConfig(round, nil)
	}
	for _, config := range t.Configs {
		if err := c.checkConfig(round, config); err != nil {
			return err
		}
	}
	return nil
}

// checkWork holds a task's query, or else its model, to the charter.
func (c *Charter) checkWork(round int, evaluate bool, t Task) error {
	if t.Query != "" {
		return c.checkQuery(t.Query, evaluate)
	}
	return c.CheckModel(t.Model, round == 1 && !evaluate)
}

func (c *Charter) checkRound(round int) error {
	if round < 1 || round > c.terms.Rounds {
		return breach("rounds", "this is round %d, and the charter has 1 to %d", round, c.terms.Rounds)
	}
	return nil
}

// CheckModel refuses a model of other shapes than the charter's or, if it is the first, of other
// values.
func (c *Charter) CheckModel(model []tensor.Tensor, first bool) error {
	if !c.terms.Trains() {
		return breach("model", "the charter has none, so it allows no training or evaluation, but only the sums of queries in Flower")
	}
	want, got := c.terms.Model, shapesOf(model)
	if got.Shapes != want.Shapes || got.Values != want.Values {
		return breach("model.shapes", "the model has %d values in shapes %s, and the charter has %d in %s: its tensors' names and types count too",
			got.Values, got.Shapes, want.Values, want.Shapes)
	}
	if !first {
		return nil
	}
	if got = ModelOf(model); got.First != want.First {
		return breach("model.first", "the first model is %s, and the charter has %s", got.First, want.First)
	}
	return nil
}

func (c *Charter) checkConfig(round int, config map[string]any) error {
	for _, key := range slices.Sorted(maps.Keys(c.terms.Config)) {
		if _, given := config[key]; !given {
			return breach("config", "%s is not given, and the charter has %s", show(key), show(c.terms.Config[key]))
		}
	}
	for _, key := range slices.Sorted(maps.Keys(config)) {
		_, fixed := c.terms.Config[key]
		// It may lag, since Flower counts from 1 again when it takes up a study.
		number, _ := scalar.Widen(config[key]).(int64)
		isRound := slices.Contains(roundKeys, key) && number >= 1 && number <= int64(round)
		if !fixed && !isRound && !slices.Contains(c.terms.FreeConfig, key) {
			return breach("config", "%s is %s, and the charter neither fixes it nor lists it in free-config", show(key), show(config[key]))
		}
	}
	return c.CheckSettings(config)
}

// CheckSettings refuses a table in which a key of the charter's config has another value. It is for
// settings that reach a trainer beside its config, such as Flower's run config.
func (c *Charter) CheckSettings(settings map[string]any) error {
	for _, key := range slices.Sorted(maps.Keys(c.terms.Config)) {
		// The charter's values are comparable, so no value of another type can make this panic.
		if got, given := settings[key]; given && scalar.Widen(got) != c.terms.Config[key] {
			return breach("config", "%s is %s, and the charter has %s", show(key), show(got), show(c.terms.Config[key]))
		}
	}
	return nil
}

// CheckClearReply refuses to answer a type of message without a mask, unless the charter lists it.
// "query" covers "query.columns" too.
func (c *Charter) CheckClearReply(messageType string) error {
	if !covers(c.terms.ClearReplies, messageType) {
		return breach("clear-replies", "the server asks for a reply to %s without secure aggregation", show(messageType))
	}
	return nil
}

// CheckPins refuses a charter that offers less than a node's own pins. Every round has the
// charter's terms, so no round needs that check.
func (c *Charter) CheckPins(pins stage.Pins) error {
	t := c.terms
	switch collude := t.Committee.Threshold - t.Aggregation.Packing + 1; {
	case pins.MinThreshold > collude:
		return fmt.Errorf("this node accepts no threshold below %d, but the charter has %d", pins.MinThreshold, collude)
	case pins.MinSurvivors > t.MinSurvivors:
		return fmt.Errorf("this node accepts no sum of fewer than %d, but the charter has %d", pins.MinSurvivors, t.MinSurvivors)
	}
	return nil
}

const differs = "the round has %d, and the charter has %d"

// checkOffer holds an offer's parameters against the charter's.
func (c *Charter) checkOffer(o *stage.Offer, model []tensor.Tensor) error {
	t, got := c.terms, o.Round().Params().Config()
	want, wantBits := t.Aggregation, t.Aggregation.Bits
	if t.Privacy == nil {
		wantBits = cmp.Or(wantBits, widestBits)
	}
	switch {
	case got.Threshold != t.Committee.Threshold:
		return breach("committee.threshold", differs, got.Threshold, t.Committee.Threshold)
	case got.Packing != want.Packing:
		return breach("aggregation.packing", differs, got.Packing, want.Packing)
	case got.MinSurvivors != t.MinSurvivors:
		return breach("min-survivors", differs, got.MinSurvivors, t.MinSurvivors)
	case got.Clients > len(t.Clients):
		return breach("clients", differs, got.Clients, len(t.Clients))
	case o.Compact() && !want.Compact:
		return breach("aggregation.compact", "the round is compact, and the charter does not allow that")
	case o.Layout() != nil && o.Layout().Width() != 0:
		// Each slot takes a whole residue. Narrower ones would cut a weight into digits that are summed apart.
		if whole := min(o.Round().Params().Width(), widestBits); got.Bits != whole {
			return breach("aggregation.bits", "the round has %d, and its residues have room for %d", got.Bits, whole)
		}
	case want.Narrow && o.Narrow():
	case wantBits != 0 && got.Bits != wantBits && got.Bits != widestBits: // as in an evaluation or a query, or while ranges are unknown
		return breach("aggregation.bits", differs, got.Bits, wantBits)
	}
	if err := o.Round().Params().CheckHint(); err != nil { // which a node without a charter must take from a released server
		return breach("aggregation", "%v", err)
	}
	if err := c.checkPrivacy(o); err != nil || o.Layout() == nil {
		return err
	}
	if o.Survey() && !t.surveys() {
		return breach("aggregation", "the server asks for a survey of ranges, which this charter has no use for")
	}
	return want.checkLayout(o, model)
}

// surveys reports whether a round's training may start with a survey.
func (t Terms) surveys() bool {
	return t.Model.Values >= stage.LargeModel && t.Verify == nil && t.Privacy == nil && t.Aggregation.Groups == 0 && t.Aggregation.FixedRange == 0
}

// MayNarrow reports whether the terms leave room for [Aggregation.Narrow].
func (t Terms) MayNarrow() bool {
	a := t.Aggregation
	return a.Bits == 0 && a.FixedRange == 0 && !a.Compact && t.Privacy == nil && t.Verify == nil
}

func (a Aggregation) checkLayout(o *stage.Offer, model []tensor.Tensor) error {
	layout := o.Layout()
	switch {
	case a.MaxMetrics != 0 && layout.MaxMetrics() != a.MaxMetrics:
		return breach("aggregation.max-metrics", differs, layout.MaxMetrics(), a.MaxMetrics)
	case layout.LeastBound() < quantize.LeastSafeBound:
		return breach("min-survivors", "the round has the bound %g, under which an upload may count for nothing", layout.LeastBound())
	case a.FixedRange == 0 || o.Evaluate():
		return nil
	}
	fixed, err := quantize.NewLayout(model, quantize.Config{Limit: layout.Limit(), FixedRange: a.FixedRange, MaxMetrics: layout.MaxMetrics()})
	if err != nil || !slices.Equal(fixed.Bytes(), layout.Bytes()) {
		return breach("aggregation.fixed-range", "the round has other bounds than the charter's %g", a.FixedRange)
	}
	return nil
}
