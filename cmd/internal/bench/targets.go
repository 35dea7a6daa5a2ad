package bench

import (
	"context"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// A Target is a ratio that the project means to keep on one side of a bound.
type Target struct {
	Name string `json:"name"`
	// Ratio is 0 if this machine cannot measure it.
	Ratio   float64 `json:"ratio"`
	AtLeast float64 `json:"at_least,omitempty"`
	AtMost  float64 `json:"at_most,omitempty"`
	Met     bool    `json:"met"`
}

// Targets are the ratios of one run, and the reports that they come from.
type Targets struct {
	Targets []Target          `json:"targets"`
	Reports map[string]Report `json:"reports"`
}

// RunTargets measures rounds of a length and a cohort, beside rounds that differ in one respect.
// The bounds are meant for 817,872 values and 100 clients.
func RunTargets(ctx context.Context, length, clients int, budget time.Duration) (Targets, error) {
	const cnn = 19_166
	usual := Config{Bits: 32, Decryptors: 5}
	variants := []struct {
		name            string
		length, clients int
		Config
	}{
		{"base", length, clients, usual},
		{"dropout", length, clients, Config{Bits: 32, Decryptors: 5, Dropout: 0.3}},
		{"24_bits", length, clients, Config{Bits: 24, Decryptors: 5}},
		{"cnn", min(cnn, length), clients, usual},
		{"longer", 10 * length, clients, usual},
		{"more_clients", length, 10 * clients, usual},
	}
	var setups []setup
	for _, v := range variants {
		u, err := MakeUpdates(v.length, v.clients)
		if err != nil {
			return Targets{}, err
		}
		setups = append(setups, setup{u, v.Config, true})
	}
	reports, err := compare(ctx, budget, setups...)
	if err != nil {
		return Targets{}, err
	}
	t := Targets{Reports: map[string]Report{}}
	for i, r := range reports {
		if !r.Exact {
			return Targets{}, ErrWrongSum
		}
		t.Reports[variants[i].name] = r
	}
	opaBytes, err := opaTraffic(ctx, t.Reports["base"])
	t.judge(opaBytes)
	return t, err
}

func (t *Targets) judge(opaBytes int) {
	base, longer, more := t.Reports["base"], t.Reports["longer"], t.Reports["more_clients"]
	upload := func(name string) float64 { return ratio(t.Reports[name].UploadBytes, t.Reports[name].PlainBytes) }
	t.Targets = []Target{
		{Name: "client / one AES-CTR pass and add", Ratio: ratio(base.Client, base.AESPass), AtMost: 10},
		{Name: "the same, with the hash of the model", Ratio: ratio(base.Client+base.ModelHash, base.AESPass), AtMost: 10},
		{Name: "portable client / client", Ratio: ratio(base.ClientPortable, base.Client), AtLeast: 2.5},
		{Name: "portable client / client with AVX2 alone", Ratio: ratio(base.ClientPortable, base.ClientAVX2), AtLeast: 1.5},
		{Name: "server with 30% dropouts / with none", Ratio: ratio(t.Reports["dropout"].Server, base.Server), AtMost: 1},
		{Name: "decryptor traffic of OPA on the same ring / ours", Ratio: ratio(opaBytes, base.DecryptorBytes), AtLeast: 90},
		{Name: "upload / plain float32", Ratio: upload("base"), AtMost: 1.13},
		{Name: "upload / plain float32, at 24 bits", Ratio: upload("24_bits"), AtMost: 0.86},
		{Name: fmt.Sprintf("upload / plain float32, at %d values", t.Reports["cnn"].Length), Ratio: upload("cnn"), AtMost: 1.75},
		{Name: "ten times the length: client", Ratio: ratio(longer.Client, base.Client), AtMost: 11},
		{Name: "ten times the length: server", Ratio: ratio(longer.Server, base.Server), AtMost: 11},
		{Name: "ten times the clients: server", Ratio: ratio(more.Server, base.Server), AtMost: 11},
		{Name: "ten times the clients: decryptor", Ratio: ratio(more.Decryptor, base.Decryptor), AtMost: 11},
		{Name: "client on one thread / on two", Ratio: ratio(base.ClientOneThread, base.ClientTwoThreads), AtLeast: 1.7},
		{Name: "client on one thread / on two, at ten times the length", Ratio: ratio(longer.ClientOneThread, longer.ClientTwoThreads), AtLeast: 1.7},
	}
	t.mark()
}

func (t *Targets) mark() {
	for i, each := range t.Targets {
		most := each.AtMost
		if most == 0 {
			most = math.Inf(1)
		}
		t.Targets[i].Met = each.Ratio > 0 && each.Ratio >= each.AtLeast && each.Ratio <= most
	}
}

func ratio[T int | stopwatch.Milliseconds](a, b T) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}

// WriteText writes the base report, and the targets as a Markdown table.
func (t Targets) WriteText(w io.Writer) error {
	if err := t.Reports["base"].WriteText(w); err != nil {
		return err
	}
	return t.writeTargets(w, 3)
}

func (t Targets) writeTargets(w io.Writer, digits int) error {
	var table strings.Builder
	table.WriteString("\n| Ratio | Target | Measured |\n| --- | --- | --- |\n")
	for _, each := range t.Targets {
		target, measured := fmt.Sprint("at most ", each.AtMost), fmt.Sprintf("%.*g", digits, each.Ratio)
		if each.AtMost == 0 {
			target = fmt.Sprint("at least ", each.AtLeast)
		}
		if each.Ratio == 0 {
			measured = "not measurable here"
		} else if !each.Met {
			measured += ", **missed**"
		}
		fmt.Fprintf(&table, "| %s | %s | %s |\n", each.Name, target, measured)
	}
	_, err := io.WriteString(w, table.String())
	return err
}
