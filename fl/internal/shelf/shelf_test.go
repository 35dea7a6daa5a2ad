package shelf

import (
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func model(n byte) Model {
	return Model{Tensors: []tensor.Tensor{tensor.New("w", []int{1}, []uint8{n})}, Hash: [32]byte{n}}
}

func TestManyClientsKeepFewModels(t *testing.T) {
	places := make([]Place, 200)
	for i := range places {
		places[i].Put(model(byte(i / 2)))
	}
	kept := map[*byte]bool{}
	for i := range places {
		m, want := places[i].Get(), byte(i/2)
		if want < 100-room {
			want = 99
		}
		if kept[&m.Tensors[0].Data[0]] = true; m.Hash[0] != want {
			t.Errorf("client %d has model %d, want %d", i, m.Hash[0], want)
		}
	}
	elsewhere := Place{Server: "other"}
	if kept[&elsewhere.Put(model(99)).Tensors[0].Data[0]] = true; len(kept) != room+1 {
		t.Errorf("%d models are in memory, want %d and the other server's", len(kept), room)
	}
	elsewhere.Clear()
	for i := range places {
		places[i].Clear()
	}
	if len(shelves) > 0 || places[0].Get().Tensors != nil {
		t.Errorf("%d shelves outlast their clients", len(shelves))
	}
}

func TestOneClientKeepsOneModel(t *testing.T) {
	var p Place
	defer p.Clear()
	p.Put(model(1))
	if p.Put(model(2)); len(shelves[""]) != 1 || p.Get().Hash[0] != 2 {
		t.Errorf("it keeps %d", len(shelves[""]))
	}
}
