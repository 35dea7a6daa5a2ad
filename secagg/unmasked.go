package secagg

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg/crt"
)

// Unmasked is a sum whose key is known. It is safe for concurrent use.
type Unmasked struct {
	server  *Server // whose total no longer changes, since it has made its request
	key     []uint64
	wrong   []PublicKey
	corrupt error
}

// Wrong returns the decryptors whose answers had to be corrected.
func (u *Unmasked) Wrong() []PublicKey { return slices.Clone(u.wrong) }

// Read fills dst with the sum's values from the given index on. Each block has its own check, so any
// piece may fail with [ErrCorrupt], and then those before it are of no use either.
func (u *Unmasked) Read(dst []int32, from int) error {
	if u == nil || u.server == nil {
		return notFrom("Server.Unmask")
	}
	if length := u.server.round.params.Length; from < 0 || from > length-len(dst) {
		return fmt.Errorf("secagg: the sum has %d values, so there are no %d from index %d on", length, len(dst), from)
	}
	return read(u, dst, from, crt.Slot.Decode)
}

func read[T any](u *Unmasked, dst []T, start int, decode func(slot crt.Slot, values []T, row []uint64) error) error {
	r, g, stop := u.server.round, u.server.round.params.grid(), start+len(dst)
	take := func(slot crt.Slot, row []uint64, from, to int) error {
		switch {
		case to <= start || from >= stop:
			return nil
		case from >= start && to <= stop:
			return decode(slot, dst[from-start:to-start], row)
		}
		values := make([]T, to-from)
		err := decode(slot, values, row)
		copy(dst[max(from-start, 0):], values[max(start-from, 0):])
		return err
	}
	first := start / g.valuesPerBlock()
	err := inParallel(ceilDiv(stop, g.valuesPerBlock())-first, g.residuesPerBlock(), func(from, to int) error {
		return u.server.total.unmask(take, u.key, r.maskInput, first+from, first+to)
	})
	if errors.Is(err, ErrCorrupt) {
		return u.corrupt
	}
	return err
}
