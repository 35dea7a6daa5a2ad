package secagg

import "github.com/nfsa-fl/nfsa/internal/kernel"

// checkColumns is the number of coefficients at the start of each block that
// carry zero in every slot. A wrong key turns them to noise. Since each block
// has its own, a fault that misses one block's cannot hide in another's.
const checkColumns = 8

// A grid locates the masked values in an upload.
// Each block is a packed row of residues for each slot, then a row of low parts.
// A column is one coefficient of the ring, and only the last block is short.
type grid struct {
	length, degree, slots, digits int
	width, lowWidth               int
}

func (b blueprint) grid() grid {
	g := grid{b.Length, b.degree(), b.slots, b.digits, b.width, deltaBits(b.Clients)}
	if b.short() {
		g.lowWidth = 0
	}
	return g
}

func (g grid) valuesPerBlock() int { return (g.degree - checkColumns) * g.slots * g.digits }

func (g grid) blocks() int { return ceilDiv(g.length, g.valuesPerBlock()) }

// columns returns the number of coefficients that a block uses, checks included.
func (g grid) columns(block int) int {
	values := min(g.valuesPerBlock(), g.length-block*g.valuesPerBlock())
	return checkColumns + ceilDiv(values, g.slots*g.digits)
}

func (g grid) blockSize(columns int) int {
	return g.slots*kernel.PackedSize(columns, g.width) + kernel.PackedSize(columns, g.lowWidth)
}

func (g grid) size() int {
	if g.length == 0 {
		return 0
	}
	last := g.blocks() - 1
	return g.offset(last) + g.blockSize(g.columns(last))
}

// offset returns the bytes of so many whole blocks.
func (g grid) offset(blocks int) int { return blocks * g.blockSize(g.degree) }

// rowOffset returns where in a block one slot's row starts.
func (g grid) rowOffset(block, slot int) int {
	return slot * kernel.PackedSize(g.columns(block), g.width)
}

// row returns the bytes of data from one slot's row of a block onwards.
func (g grid) row(data []byte, block, slot int) []byte {
	return data[g.offset(block)+g.rowOffset(block, slot):]
}

// lowRow returns the bytes of data from a block's low parts onwards.
func (g grid) lowRow(data []byte, block int) []byte { return g.row(data, block, g.slots) }

// valuesPerSlot returns the most values that each slot of a block carries.
func (g grid) valuesPerSlot(block int) int { return (g.columns(block) - checkColumns) * g.digits }

// run returns the indices of the values that one slot of a block carries.
func (g grid) run(block, slot int) (from, to int) {
	from = block*g.valuesPerBlock() + slot*g.valuesPerSlot(block)
	return min(from, g.length), min(from+g.valuesPerSlot(block), g.length)
}

// slotOf returns the slot that carries the value at index i.
func (g grid) slotOf(i int) int {
	return i % g.valuesPerBlock() / g.valuesPerSlot(i/g.valuesPerBlock())
}

// residuesPerBlock measures the work in a block.
func (g grid) residuesPerBlock() int { return (g.slots + 1) * g.degree }

func ceilDiv(a, b int) int { return (a + b - 1) / b }
