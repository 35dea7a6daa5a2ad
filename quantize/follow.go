package quantize

import (
	"bytes"
	"errors"
	"fmt"
)

// Follow is for whoever holds a layout from [ParseLayout] against the ranges that it should have come
// from. It returns the layout that c gives, which decodes as the server's does, or how l differs from
// that. c need not have l's limit, room for metrics or digits to a residue.
func (l *Layout) Follow(c Config) (*Layout, error) {
	if c.Limit, c.MaxMetrics = l.limit, l.metrics.most; c.Compact != nil && l.compact != nil {
		c.Compact = new(*c.Compact)
		c.Compact.Digits = l.compact.Digits
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	own, err := arrange(c, l.metrics.listed, c.entries(l.model()))
	if err != nil {
		return nil, err
	}
	for i, want := range own.entries {
		if got := l.entries[i]; got.kind != want.kind || got.bound != want.bound {
			return nil, fmt.Errorf("tensor %.80q has the bound %g of kind %d, and should have %g of kind %d", got.global.Name, got.bound, got.kind, want.bound, want.kind)
		}
	}
	if !bytes.Equal(own.Bytes(), l.Bytes()) {
		return nil, errors.New("the round has another rotation, or other steps, than it should")
	}
	return own, nil
}
