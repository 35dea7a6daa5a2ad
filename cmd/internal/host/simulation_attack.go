package host

import (
	"context"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/drill"
	"github.com/nfsa-fl/nfsa/tensor"
)

// The kinds of attack.
const (
	AttackSignFlip = "sign-flip" // sends its change reversed, and flipScale times as large
	AttackHuge     = "huge"      // adds hugeShift to every value
	AttackNoise    = "noise"     // uploads random residues, in evaluations too
)

const flipScale, hugeShift = 10, 1e6

// Corrupt turns the last clients into attackers, and returns their names. It comes after
// [Simulation.Charter], which may rename them.
func (n *Simulation) Corrupt(attackers int, attack string) (names []string, err error) {
	if attackers >= len(n.Clients) {
		return nil, fmt.Errorf("--attackers is %d, but there are only %d clients: leave some honest", attackers, len(n.Clients))
	}
	for i := len(n.Clients) - attackers; i < len(n.Clients); i++ {
		client := &n.Clients[i]
		switch names = append(names, client.Name); attack {
		case AttackSignFlip:
			client.Trainer = poisoner{client.Trainer, func(global, local float64) float64 { return global - flipScale*(local-global) }}
		case AttackHuge:
			client.Trainer = poisoner{client.Trainer, func(_, local float64) float64 { return local + hugeShift }}
		case AttackNoise:
			client.Trainer = scrambler{client.Trainer}
		default:
			return nil, fmt.Errorf("--attack is %q: use %s, %s or %s", attack, AttackSignFlip, AttackHuge, AttackNoise)
		}
	}
	return names, nil
}

type scrambler struct{ fl.Trainer }

func (scrambler) Spoil(upload drill.Upload) { upload.Scramble() }

// A poisoner trains, and then changes each floating-point value. Its uploads pass every check.
type poisoner struct {
	fl.Trainer
	poison func(global, local float64) float64
}

func (p poisoner) Fit(ctx context.Context, task fl.Task) (fl.Update, error) {
	globals := map[string][]float64{}
	for _, t := range task.Parameters { // which the trainer may change
		globals[t.Name] = floats(t)
	}
	update, err := p.Trainer.Fit(ctx, task)
	if err != nil {
		return update, err
	}
	var poisoned fl.Parameters
	for _, t := range update.Parameters {
		if global := globals[t.Name]; t.DType.IsFloat() && t.Len() == len(global) {
			values, most := floats(t), t.DType.Largest()
			for i, local := range values {
				values[i] = min(max(p.poison(global[i], local), -most), most)
			}
			t = t.Clone()
			t.WriteFloats(values, 0)
		}
		poisoned = append(poisoned, t)
	}
	update.Parameters = poisoned
	return update, nil
}

func floats(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	return values[:t.ReadFloats(values, 0)]
}
