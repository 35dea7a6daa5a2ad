package shelf

import (
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/repeat"
	"github.com/nfsa-fl/nfsa/internal/spool"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A Model is shared, so nobody may change it. A large one lies in a file, and its tensors last only for
// as long as the Model is reachable: whoever reads them must call [Model.Rest] afterwards.
type Model struct {
	Tensors []tensor.Tensor
	Hash    [32]byte

	home *spool.Spool // of all tensors, or nil if each has its own memory
}

// Decode returns the model of a body that is safetensors, without its hash.
func Decode(body *spool.Spool) (Model, error) {
	m := Model{home: body}
	defer m.Rest()
	data, err := body.Bytes()
	if err == nil {
		m.Tensors, _, err = tensor.Decode(data)
	}
	return m, err
}

// Rest gives back the memory that reading m has taken.
func (m Model) Rest() { m.home.Rest() }

// skimEvery is about the time in which a core reads [spool.Least] bytes of a model.
const skimEvery = 15 * time.Millisecond

// Skim keeps little of m in memory while it is read from end to end, until stop is called.
func (m Model) Skim() (stop func()) {
	if m.Size() < spool.Least {
		return m.Rest
	}
	end := repeat.Every(skimEvery, m.Rest)
	return func() { end(); m.Rest() }
}

// Size returns the bytes of m's values.
func (m Model) Size() (size int64) {
	for _, t := range m.Tensors {
		size += int64(len(t.Data))
	}
	return size
}

// Copy returns tensors that the caller may change and keep.
func (m Model) Copy() (copied []tensor.Tensor) {
	defer m.Rest()
	read := 0
	for _, t := range m.Tensors {
		data := make([]byte, 0, (len(t.Data)+7)&^7) // aligned for any type
		for piece := range slices.Chunk(t.Data, spool.Least) {
			data = append(data, piece...)
			if read += len(piece); read >= spool.Least {
				m.Rest()
				read = 0
			}
		}
		t.Shape, t.Data = slices.Clone(t.Shape), data
		copied = append(copied, t)
	}
	return copied
}

// Apply returns m with the changes in body, without its hash.
func (m Model) Apply(body *spool.Spool) (next Model, err error) {
	defer runtime.KeepAlive(body)
	defer m.Rest()
	changes, err := body.Bytes()
	switch {
	case err != nil:
		return next, err
	case m.Tensors == nil:
		return next, errors.New("this client holds none to change")
	case m.Size() >= spool.Least:
		defer body.Rest()
		defer m.Skim()()
		return m.applyOnDisk(changes)
	}
	next.Tensors, err = edition.Apply(m.Tensors, changes)
	for i, t := range next.Tensors {
		if m.home != nil && len(t.Data) > 0 && &t.Data[0] == &m.Tensors[i].Data[0] {
			next.Tensors[i] = t.Clone() // or it would keep all of the old model in memory
		}
	}
	return next, err
}

func (m Model) applyOnDisk(changes []byte) (Model, error) {
	const alignment = 8
	next := Model{Tensors: slices.Clone(m.Tensors), home: spool.New(m.Size() + int64(alignment*len(m.Tensors)))}
	var starts []int64
	err := edition.Each(m.Tensors, changes, func(t tensor.Tensor) error {
		_, err := next.home.Write(make([]byte, -next.home.Size()&(alignment-1)))
		if starts = append(starts, next.home.Size()); err == nil {
			_, err = next.home.Write(t.Data)
		}
		return err
	})
	if err != nil {
		return Model{}, err
	}
	data, err := next.home.Bytes()
	if err != nil {
		return Model{}, err
	}
	for i, t := range m.Tensors {
		next.Tensors[i].Data = data[starts[i]:][:len(t.Data):len(t.Data)]
	}
	return next, nil
}
