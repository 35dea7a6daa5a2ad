package optimizer

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
)

// A Setting is one of a strategy's, under Flower's name for it.
type Setting struct {
	Name  string
	Value float64
}

// check returns what the value must be, unless it is that.
func (s Setting) check() (want string, ok bool) {
	switch v := s.Value; s.Name {
	case "proximal-mu":
		return "finite and at least 0", v >= 0 && v <= math.MaxFloat64
	case "server-momentum", "beta-1", "beta-2":
		return "at least 0 and below 1", v >= 0 && v < 1
	default:
		return "finite and above 0", v > 0 && v <= math.MaxFloat64
	}
}

type settings []Setting

func (s settings) index(name string) int {
	return slices.IndexFunc(s, func(each Setting) bool { return each.Name == name })
}

func (s settings) get(name string) float64 { return s[s.index(name)].Value }

// A Recipe is a built-in strategy with all its settings. It never changes.
type Recipe struct {
	method
	name     string
	settings settings
}

// NewRecipe fills in a strategy's defaults. Of two settings with one name, the last counts.
func NewRecipe(name string, given ...Setting) (*Recipe, error) {
	m, known := methods[name]
	if !known {
		return nil, fmt.Errorf("strategy %.80q is none of the built-in ones that need only the mean: %s", name, strings.Join(slices.Sorted(maps.Keys(methods)), ", "))
	}
	r := &Recipe{m, name, slices.Clone(m.defaults)}
	for _, s := range given {
		i := r.settings.index(s.Name)
		if i < 0 {
			return nil, fmt.Errorf("strategy %q has no setting %.80q: it takes %s", name, s.Name, r.settingNames())
		}
		if want, ok := s.check(); !ok {
			return nil, fmt.Errorf("strategy %q: %s is %v, and must be %s", name, s.Name, s.Value, want)
		}
		r.settings[i] = s
	}
	return r, nil
}

func (r *Recipe) settingNames() string {
	if len(r.settings) == 0 {
		return "none"
	}
	var names []string
	for _, s := range r.settings {
		names = append(names, s.Name)
	}
	return strings.Join(names, ", ")
}

// Name returns the strategy's.
func (r *Recipe) Name() string { return r.name }

// Setting returns the value of one that the strategy has.
func (r *Recipe) Setting(name string) float64 { return r.settings.get(name) }

// Describes reports whether a strategy is the built-in one with these very settings.
func (r *Recipe) Describes(strategy any) bool {
	built, ok := strategy.(interface{ recipe() *Recipe })
	return ok && built.recipe().name == r.name && slices.Equal(built.recipe().settings, r.settings)
}

func (r *Recipe) recipe() *Recipe { return r }
