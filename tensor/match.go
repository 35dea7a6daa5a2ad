package tensor

import (
	"crypto/subtle"
	"fmt"
	"slices"
	"strings"
)

// Match returns tensors in the order of model, or an error that names the first difference
// between the two in names, types or shapes.
func Match(tensors, model []Tensor) ([]Tensor, error) {
	ordered, extra, err := arrange(tensors, model)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(ordered, Tensor.Absent); i >= 0 {
		return nil, missing(model[i])
	}
	if len(extra) > 0 {
		return nil, unknown(extra[0])
	}
	return ordered, nil
}

// MatchSome is [Match] for a client's reply. That may leave out some of model's tensors, but not
// all: their places are [Tensor.Absent]. It may also hold tied weights under further names, which
// are dropped: those are tensors that model lacks, and that equal one that it has.
func MatchSome(tensors, model []Tensor) ([]Tensor, error) {
	ordered, extra, err := arrange(tensors, model)
	if err != nil {
		return nil, err
	}
	for _, t := range extra {
		if !slices.ContainsFunc(ordered, t.tiedTo) {
			return nil, unknown(t)
		}
	}
	if len(tensors) == 0 && len(model) > 0 {
		return nil, missing(model[0])
	}
	return ordered, nil
}

// arrange puts each tensor at the place of its name in model, and returns the others apart.
func arrange(tensors, model []Tensor) (ordered, extra []Tensor, err error) {
	if err := Check(tensors); err != nil {
		return nil, nil, err
	}
	places := make(map[string]int, len(model))
	for i, t := range model {
		places[t.Name] = i
	}
	ordered = make([]Tensor, len(model))
	for _, t := range tensors {
		switch i, ok := places[t.Name]; {
		case !ok:
			extra = append(extra, t)
		case !slices.Equal(t.Shape, model[i].Shape):
			return nil, nil, fmt.Errorf("tensor %q has shape %v, the model has %v", t.Name, t.Shape, model[i].Shape)
		case t.DType != model[i].DType:
			return nil, nil, fmt.Errorf("tensor %q is %s, the model has %s", t.Name, t.DType, model[i].DType)
		default:
			ordered[i] = t
		}
	}
	return ordered, extra, renamed(extra, ordered, model)
}

// unwrap removes what DataParallel and torch.compile add to the names of a model or a part of it.
var unwrap = strings.NewReplacer("module.", "", "_orig_mod.", "")

// renamed reports that the first of extra is a missing tensor of model under another prefix.
func renamed(extra, ordered, model []Tensor) error {
	if len(extra) == 0 {
		return nil
	}
	name := extra[0].Name
	for i, t := range model {
		switch {
		case !ordered[i].Absent():
		case unwrap.Replace(name) == unwrap.Replace(t.Name):
			return fmt.Errorf("tensor %q is not in the model, which has %q: take both from the bare model, without DataParallel or torch.compile",
				name, t.Name)
		case strings.HasSuffix(name, "."+t.Name) || strings.HasSuffix(t.Name, "."+name):
			return fmt.Errorf("tensor %q is not in the model, which has %q: give both the same prefix, "+
				"as saving the first model from the clients' own class does", name, t.Name)
		}
	}
	return nil
}

// tiedTo compares in constant time, since the values may be a client's secret.
func (t Tensor) tiedTo(u Tensor) bool {
	return t.DType == u.DType && slices.Equal(t.Shape, u.Shape) && subtle.ConstantTimeCompare(t.Data, u.Data) == 1
}

// Absent reports whether t is a gap that [MatchSome] left.
func (t Tensor) Absent() bool { return t.Name == "" }

func missing(t Tensor) error { return fmt.Errorf("the model's tensor %q is missing", t.Name) }

func unknown(t Tensor) error { return fmt.Errorf("tensor %q is not in the model", t.Name) }
