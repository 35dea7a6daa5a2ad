package study

import (
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/plain"
	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// A Plan holds the sizes of the experiments. A table takes the single size, and a sweep the list.
type Plan struct {
	reference plain.Arithmetic
	budget    stopwatch.Milliseconds // of CPU time, for repeating one trial of a sweep

	secret, holders              int
	secrets, holderCounts        []int
	input                        int
	inputs, deltaBits, packings  []int
	users, model                 int
	models, committees, keyParts []int
}

// Full has the paper's sizes, and takes two to three minutes.
var Full = Plan{
	reference: plain.Printed, budget: 120,
	secret: 5000, secrets: []int{1000, 2500, 5000, 10_000},
	holders: 50, holderCounts: []int{10, 25, 50, 100},
	input: 1 << 18, inputs: []int{1 << 15, 1 << 16, 1 << 17, 1 << 18},
	deltaBits: []int{4, 7, 10, 13, 16}, packings: []int{1, 2, 3, 4},
	users: 100, model: 817_872, models: []int{19_166, 62_006, 272_474, 817_872},
	committees: []int{5, 20, 50, 100}, keyParts: []int{1, 2, 8},
}

var all = []Source{published, reference, kernels}

func (p Plan) experiments() []Experiment {
	return append(append(p.sharing(), p.masking()...), p.rounds()...)
}

func (p Plan) sharing() []Experiment {
	add := func(e *Experiment, x, bits, length, holders int) {
		e.rows = append(e.rows,
			row{x, "Shamir", sharing{true, bits, length, holders}, all},
			row{x, "TLSS", sharing{false, bits, length, holders}, all})
	}
	metrics := []string{"user_ms", "user_mib", "holder_ms", "holder_mib", "total_ms", "total_mib"}
	table := Experiment{Name: "sharing", X: "modulus bits", Metrics: metrics,
		Title: fmt.Sprintf("Sharing a secret of length %d among %d holders", p.secret, p.holders)}
	var sweeps []Experiment
	for _, bits := range []int{64, 128} {
		add(&table, bits, bits, p.secret, p.holders)
		byLength := Experiment{Name: fmt.Sprint("sharing-length-", bits), X: "length", Sweep: true, Metrics: metrics[2:],
			Title: fmt.Sprintf("Sharing among %d holders, modulo %d bits", p.holders, bits)}
		for _, length := range p.secrets {
			add(&byLength, length, bits, length, p.holders)
		}
		byHolders := Experiment{Name: fmt.Sprint("sharing-holders-", bits), X: "holders", Sweep: true, Metrics: metrics[4:],
			Title: fmt.Sprintf("Sharing a secret of length %d, modulo %d bits", p.secret, bits)}
		for _, holders := range p.holderCounts {
			add(&byHolders, holders, bits, p.secret, holders)
		}
		sweeps = append(sweeps, byLength, byHolders)
	}
	return append([]Experiment{table}, sweeps...)
}

// usual returns the paper's default parameters.
func usual(length, packing int) paper.MaskConfig {
	return paper.MaskConfig{Length: length, Bits: 32, Packing: packing, DeltaBits: 10}
}

func schemeOf(packing int) string {
	if packing == 1 {
		return "OPA"
	}
	return fmt.Sprint("NFSA-", packing)
}

func (p Plan) masking() []Experiment {
	metrics := []string{"user_ms", "user_mib"}
	table := Experiment{Name: "masking", X: "d_c", Metrics: metrics, Title: fmt.Sprintf("Masking %d values of 32 bits, with Delta 2^10", p.input)}
	byLength := Experiment{Name: "masking-length", X: "length", Sweep: true, Metrics: metrics, Title: "Masking values of 32 bits, with Delta 2^10"}
	byDelta := Experiment{Name: "masking-delta", X: "Delta", Sweep: true, Metrics: metrics, Title: fmt.Sprintf("Masking %d values of 32 bits", p.input)}
	for _, packing := range p.packings {
		table.rows = append(table.rows, row{packing, schemeOf(packing), masking(usual(p.input, packing)), all})
		for _, length := range p.inputs {
			byLength.rows = append(byLength.rows, row{length, schemeOf(packing), masking(usual(length, packing)), all})
		}
		for _, bits := range p.deltaBits {
			c := usual(p.input, packing)
			c.DeltaBits = bits
			byDelta.rows = append(byDelta.rows, row{1 << bits, schemeOf(packing), masking(c), all})
		}
	}
	widths := Experiment{Name: "plaintexts", X: "bits", Metrics: []string{"user_ms", "encode_ms", "user_mib", "noise_bits"},
		Title: fmt.Sprintf("Masking %d values of 4 to 32 bits, with Delta 2^10", p.input)}
	// The paper's rows, and one with as many 4-bit values as really fit its 128 bits.
	for _, w := range []struct{ bits, packing int }{{4, 32}, {4, 22}, {8, 16}, {16, 8}, {24, 5}, {32, 4}} {
		c := usual(p.input, w.packing)
		c.Bits = w.bits
		sources := all
		if w.packing == 22 {
			sources = []Source{reference}
		}
		widths.rows = append(widths.rows, row{w.bits, schemeOf(w.packing), plaintext(c), sources})
	}
	return []Experiment{table, widths, byLength, byDelta}
}

func (p Plan) rounds() []Experiment {
	add := func(e *Experiment, length int) {
		for _, packing := range p.packings {
			e.rows = append(e.rows, row{length, schemeOf(packing), round{length, packing, p.users}, all})
		}
		e.rows = append(e.rows, row{length, "secagg", shippedRound{length, p.users, decryptors, threshold, 1}, []Source{shipped}})
	}
	metrics := []string{"user_ms", "user_mib", "server_ms", "server_mib", "decryptor_ms", "decryptor_mib"}
	title := fmt.Sprintf("A round of %d users and %d decryptors", p.users, decryptors)
	table := Experiment{Name: "round", X: "length", Metrics: metrics, Title: title}
	add(&table, p.model)
	byModel := Experiment{Name: "round-models", X: "length", Sweep: true, Metrics: metrics[:4], Title: title + ", by model"}
	for _, length := range p.models {
		add(&byModel, length)
	}
	return []Experiment{table, byModel, p.packed("packed-sharing", p.model), p.packed("packed-sharing-small", p.models[0])}
}

func (p Plan) packed(name string, length int) Experiment {
	e := Experiment{Name: name, X: "decryptors", Sweep: true,
		Metrics: []string{"user_ms", "user_mib", "decryptor_ms", "decryptor_mib", "server_ms", "answers_needed"},
		Title:   fmt.Sprintf("Packed sharing in a round of %d users and %d values", p.users, length)}
	for _, m := range p.committees {
		for _, parts := range p.keyParts {
			scheme, needed := fmt.Sprint("packing ", parts), m/2+parts
			if needed > m {
				continue
			}
			if length == p.model {
				e.rows = append(e.rows, row{m, scheme, packedRound{length, p.users, m, parts}, []Source{kernels}})
			}
			e.rows = append(e.rows, row{m, scheme, shippedRound{length, p.users, m, needed, parts}, []Source{shipped}})
			// Needing more answers saves uploads by itself, and opens no gap.
			if parts == slices.Max(p.keyParts) {
				e.rows = append(e.rows, row{m, "answers alone", shippedRound{length, p.users, m, needed, 1}, []Source{shipped}})
			}
		}
	}
	return e
}
