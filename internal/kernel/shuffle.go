package kernel

// vectorBytes is the most that one step of scan or pack touches.
const vectorBytes = 64

// A shuffle tells the vector routines where the fields of one group lie. Bytes
// move only within a window of fields: all eight with AVX-512, and two with
// AVX2. gen/pack.go knows the offsets of this struct.
type shuffle struct {
	spread  [vectorBytes]byte // for each byte of the lanes, a byte of its packed window
	gather  [vectorBytes]byte // for each packed byte of a window, a byte of its lanes
	shift   [group]uint64     // where each field starts within its first byte
	spill   [group]uint64     // the shift that leaves the previous field's share of that byte
	start   [group]uint64     // where each field starts within the group, in bits
	windows [group / 2]uint64 // where each window starts within the group, in bytes
	width   uint64
}

// table returns the address of s as the routines take it.
func (s *shuffle) table() *byte { return &s.spread[0] }

func newShuffles(window int) *[MaxWidth + 1]shuffle {
	var all [MaxWidth + 1]shuffle
	for width := range all {
		s := &all[width]
		s.width = uint64(width)
		for i := range group {
			lead := i - i%window
			origin, first, next := lead*width/8, i*width/8, (i+1)*width/8
			s.windows[i/window] = uint64(origin)
			s.start[i] = uint64(i * width)
			s.shift[i] = s.start[i] % 8
			s.spill[i] = s.width - s.shift[i]
			for k := range 8 {
				s.spread[8*i+k] = byte(first - origin + k)
			}
			for k := first; k < next; k++ {
				s.gather[8*lead+k-origin] = byte(8*(i-lead) + k - first)
			}
		}
	}
	return &all
}
