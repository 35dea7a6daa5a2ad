package kernel

// A Total is a row of running sums of packed fields. Each sum takes 32 bits if
// its modulus allows, since adding a long row is bound by memory.
type Total struct {
	m      Modulus
	narrow []uint32
	wide   []uint64
}

// NewTotal returns n zero sums modulo m.
func NewTotal(n int, m Modulus) Total {
	if m.Width() <= 32 {
		return Total{m: m, narrow: make([]uint32, n)}
	}
	return Total{m: m, wide: make([]uint64, n)}
}

// Add adds n fields of src, which are below the modulus, to the sums from index at on.
func (t Total) Add(at, n int, src []byte, width int) {
	_ = src[:PackedSize(n, width):len(src)]
	r, done := vector(n)
	done = min(done, within(len(src), width, vectorBytes))
	mask := uint64(1)<<width - 1
	if t.narrow != nil {
		sums := t.narrow[at:][:n]
		if done > 0 {
			r.addNarrow(&sums[0], &src[0], done, r.shuffles[width].table(), mask, uint64(t.m))
		}
		addFields(sums[done:], src[done/group*width:], width, t.m)
		return
	}
	sums := t.wide[at:][:n]
	if done > 0 {
		r.addWide(&sums[0], &src[0], done, r.shuffles[width].table(), mask, uint64(t.m))
	}
	addFields(sums[done:], src[done/group*width:], width, t.m)
}

func addFields[W uint32 | uint64](sums []W, src []byte, width int, m Modulus) {
	mask := uint64(1)<<width - 1
	for i := addGroups(sums, src, width, m); i < len(sums); i++ {
		sums[i] = W(m.wrap(uint64(sums[i]) + field(src, i*width)&mask - uint64(m)))
	}
}

// Load copies the sums from index at on to dst.
func (t Total) Load(dst []uint64, at int) {
	if t.narrow == nil {
		copy(dst, t.wide[at:][:len(dst)])
		return
	}
	sums := t.narrow[at:][:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		r.widen(&dst[0], &sums[0], n)
	}
	for i := n; i < len(dst); i++ {
		dst[i] = uint64(sums[i])
	}
}
