package host

import (
	"context"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// climber adds 1 to its one value, in place.
type climber struct{ fl.Trainer }

func (climber) Fit(_ context.Context, task fl.Task) (fl.Update, error) {
	task.Parameters[0].WriteFloats([]float64{floats(task.Parameters[0])[0] + 1}, 0)
	return fl.Update{Parameters: task.Parameters, NumExamples: 1}, nil
}

func TestAttackersPoisonTheirOwnChange(t *testing.T) {
	for attack, want := range map[string]float64{AttackSignFlip: 5 - 10, AttackHuge: 6 + 1e6, AttackNoise: 6} {
		n := Simulation{Clients: []SimulatedClient{{Name: "a", Trainer: climber{}}, {Name: "b", Trainer: climber{}}}}
		if names, err := n.Corrupt(1, attack); err != nil || !slices.Equal(names, []string{"b"}) {
			t.Fatal(names, err)
		}
		for i, want := range []float64{6, want} {
			update, err := n.Clients[i].Trainer.Fit(t.Context(), fl.Task{Parameters: fl.Parameters{tensor.New("w", []int{1}, []float32{5})}})
			if got := floats(update.Parameters[0])[0]; err != nil || got != want {
				t.Errorf("%s: client %d sends %v, want %v (%v)", attack, i, got, want, err)
			}
		}
	}
}
