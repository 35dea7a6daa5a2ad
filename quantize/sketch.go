package quantize

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

const (
	rowBound = 2 * metricsLimit * maxMetric // all of a client's metrics in one row, and a carry
	rowBits  = 172                          // leaves a step of 2^-64
	tables   = 5
)

// A sketch sums metrics whose names nobody agreed on in advance. A name picks one row in each of
// a few tables, and weight * value is added to those rows. The server, which is told the names,
// reads a metric from a row that holds nothing else, subtracts it from its other rows, and repeats.
//
// The rows are sums over the integers. Rows of residues would be denser, but the server would
// see how often each of them wrapped around, and could work out single clients' values from that.
//
// Where the names are known, a list takes the place of the tables. Each name on it has one row, and
// any other has none.
type sketch struct {
	most   int      // metrics of one client
	width  int      // rows in a table
	listed []uint64 // the names' tags
	row    window
	at     int
}

func newSketch(limit int32, most int, listed ...uint64) sketch {
	return sketch{most: most, width: max(most, defaultMetrics) / 2, listed: listed, row: newWindow(limit, rowBound, rowBits)}
}

func (s sketch) rows() int { return cmp.Or(len(s.listed), tables*s.width) }

func (s sketch) slots() int { return s.rows() * s.row.digits }

func hashOf(name string) [sha256.Size]byte { return sha256.Sum256([]byte("nfsa metric v1\x00" + name)) }

// tagOf returns what stands for a name in a layout, which all clients see.
func tagOf(name string) uint64 {
	h := hashOf(name)
	return binary.LittleEndian.Uint64(h[:])
}

func (s sketch) rowsOf(name string) (rows []int) {
	if len(s.listed) > 0 {
		if row := slices.Index(s.listed, tagOf(name)); row >= 0 {
			return []int{row}
		}
		return nil
	}
	h := hashOf(name)
	for t := range tables {
		rows = append(rows, t*s.width+int(binary.LittleEndian.Uint32(h[4*t:])%uint32(s.width)))
	}
	return rows
}

func (s sketch) encode(vector []int32, u Update) {
	n := s.row.digits
	vector = vector[s.at:][:s.slots()]
	clear(vector)
	digits, row := make([]int32, n), make([]int64, n)
	for _, name := range u.MetricNames() {
		s.row.put(digits, u.Weight*u.Metrics[name])
		for _, r := range s.rowsOf(name) {
			for i, d := range digits {
				row[i] = int64(vector[r*n+i]) + int64(d)
			}
			s.carry(row)
			for i, d := range row {
				vector[r*n+i] = int32(d)
			}
		}
	}
}

// carry brings every digit but the first into [-radix/2, radix/2), and keeps the number.
func (s sketch) carry(row []int64) {
	for i := len(row) - 1; i > 0; i-- {
		c := (row[i] + 1<<(s.row.shift-1)) >> s.row.shift
		row[i] -= c << s.row.shift
		row[i-1] += c
	}
}

// peel returns the sum of weight * value for each of names that it can get alone in a row.
func (s sketch) peel(sum []int32, names []string) map[string]float64 {
	type row struct {
		digits []int64
		names  int // how many it still holds
		which  int // the XOR of their indices: the index itself once one is left
	}
	rows := make([]row, s.rows())
	for i, d := range sum {
		r := &rows[i/s.row.digits]
		r.digits = append(r.digits, int64(d))
	}
	var pending []int
	for i, name := range names {
		for _, r := range s.rowsOf(name) {
			rows[r].names++
			rows[r].which ^= i
			pending = append(pending, r)
		}
	}
	totals := map[string]float64{}
	for ; len(pending) > 0; pending = pending[1:] {
		alone := rows[pending[0]]
		if alone.names != 1 {
			continue
		}
		name, digits := names[alone.which], slices.Clone(alone.digits)
		totals[name] = join(digits, s.row.radix()) * s.row.step()
		for _, r := range s.rowsOf(name) {
			for i, d := range digits {
				rows[r].digits[i] -= d
			}
			s.carry(rows[r].digits)
			rows[r].names--
			rows[r].which ^= alone.which
			pending = append(pending, r)
		}
	}
	return totals
}
