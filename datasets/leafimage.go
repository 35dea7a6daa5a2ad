package datasets

import (
	"encoding/binary"
	"math"
	"slices"
)

// A layout is the lengths of the nested arrays that spell one image.
type layout []int

func (l layout) channelsLast() bool { return len(l) == 3 && l[0] != 1 && l[0] != 3 }

// schema returns a schema that fails its check if l is not an image's.
func (l layout) schema() Schema {
	s := Schema{Kind: Images, Channels: 1}
	switch {
	case len(l) == 1:
		if side := int(math.Sqrt(float64(l[0]))); side*side == l[0] {
			s.Height, s.Width = side, side
		}
	case len(l) == 2:
		s.Height, s.Width = l[0], l[1]
	case l.channelsLast():
		s.Height, s.Width, s.Channels = l[0], l[1], l[2]
	case len(l) == 3:
		s.Channels, s.Height, s.Width = l[0], l[1], l[2]
	}
	return s
}

// A look is what each user's first image tells of how pixels are written. All
// files vote, so that every shard is decoded alike.
type look struct {
	layout          layout
	examined, white int  // images, and those with a white border
	bytes           bool // values go up to 255 and not to 1
	values          []float32
}

func (l *look) add(other look) {
	l.examined, l.white, l.bytes = l.examined+other.examined, l.white+other.white, l.bytes || other.bytes
}

func (l *look) coding() coding {
	c := coding{scale: math.MaxUint8}
	if l.bytes {
		c.scale = 1
	}
	if 2*l.white > l.examined {
		c.invert = math.MaxUint8
	}
	return c
}

// examine reads one image of any layout.
func (l *look) examine(s *scanner) Schema {
	l.values = l.values[:0]
	shape := l.readNested(s, 0)
	schema := shape.schema()
	switch {
	case s.err != nil:
	case schema.checkImages() != nil:
		s.failf("a sample has the shape %v: expected a square grey image as one array, or arrays nested as "+
			"[height][width], [channels][height][width] or [height][width][channels], with at most %d pixels a side", shape, maxSide)
	case l.layout != nil && !slices.Equal(shape, l.layout):
		s.failf("an image has the shape %v, after others of %v", shape, l.layout)
	default:
		white := float32(1)
		if slices.Max(l.values) >= 2 {
			l.bytes, white = true, math.MaxUint8
		}
		if schema.Channels == 1 && hasBorder(l.values, schema, 0.95*white) {
			l.white++
		}
		l.layout, l.examined = shape, l.examined+1
	}
	return schema
}

func (l *look) readNested(s *scanner, depth int) layout {
	var inner layout
	n := 0
	for i := range s.array() {
		var item layout
		switch {
		case len(l.values) == 3*maxSide*maxSide:
			s.failf("an image is larger than the limit of %d pixels a side", maxSide)
		case s.peek() == '[' && depth < 2:
			item = l.readNested(s, depth+1)
		default:
			l.values = append(l.values, float32(s.number()))
		}
		if i > 0 && !slices.Equal(item, inner) {
			s.failf("the rows of an image differ in length")
		}
		inner, n = item, n+1
	}
	return append(layout{n}, inner...)
}

// hasBorder reports whether nine tenths of the outermost pixels reach level.
func hasBorder(image []float32, s Schema, level float32) bool {
	var all, bright int
	for i, v := range image {
		if y, x := i/s.Width, i%s.Width; y == 0 || x == 0 || y == s.Height-1 || x == s.Width-1 {
			if all++; v >= level {
				bright++
			}
		}
	}
	return 10*bright >= 9*all
}

// A coding turns a file's values into pixels.
type coding struct {
	scale  float64 // 255 for values up to 1, or 1 for values up to 255
	invert uint8   // a mask
}

func (c coding) pixel(s *scanner) uint8 {
	v := s.number()
	level := math.Round(v * c.scale)
	// A fraction among bytes means that the set mixes scales, or is standardised.
	if !(level >= 0 && level <= math.MaxUint8) || c.scale == 1 && level != v {
		s.failf("a pixel is %g: all must be from 0 to 1, or all whole numbers from 0 to 255, and not standardised", v)
	}
	return uint8(level) ^ c.invert
}

type imageReader struct {
	coding
	layout  layout
	schema  Schema
	scratch []uint8
}

// fill reads one user's value.
func (r *imageReader) fill(s *scanner, p *part) {
	count := 0
	for key := range s.object() {
		if key != "x" {
			s.skip(0)
			continue
		}
		for i := range s.array() {
			if count++; i < len(p.images) && p.images[i] != nil {
				r.readImage(s, p.images[i])
			} else {
				s.skipNumbers()
			}
		}
	}
	if count != p.count {
		s.fail(errChanged)
	}
}

func (r *imageReader) readImage(s *scanner, dst []uint8) {
	if !r.layout.channelsLast() {
		r.readNested(s, dst, r.layout)
		return
	}
	r.scratch = append(r.scratch[:0], dst...)
	r.readNested(s, r.scratch, r.layout)
	channels, plane := r.schema.Channels, r.schema.Height*r.schema.Width
	for i, pixel := range r.scratch {
		dst[i%channels*plane+i/channels] = pixel
	}
}

func (r *imageReader) readNested(s *scanner, dst []uint8, shape layout) {
	s.expect('[')
	if len(shape) == 1 {
		r.readRow(s, dst)
	} else {
		size := len(dst) / shape[0]
		for i := range shape[0] {
			if i > 0 {
				s.expect(',')
			}
			r.readNested(s, dst[i*size:][:size], shape[1:])
		}
	}
	s.expect(']')
}

// Most of a handwritten image is background, which Python writes as "1.0, " or
// "0.0, ". These are the two as little-endian words.
const (
	pythonZero = '0' | '.'<<8 | '0'<<16 | ','<<24 | ' '<<32
	pythonOne  = pythonZero + 1
	pythonSize = 5
)

func (r *imageReader) readRow(s *scanner, dst []uint8) {
	zero, one := r.invert, uint8(r.scale)^r.invert
	last := len(dst) - 1
	for i := 0; s.err == nil; i++ {
		buf := s.buf
		for ; i < last && len(buf) >= 8; i, buf = i+1, buf[pythonSize:] {
			if word := binary.LittleEndian.Uint64(buf) & (1<<(8*pythonSize) - 1); word == pythonOne {
				dst[i] = one
			} else if word == pythonZero {
				dst[i] = zero
			} else {
				break
			}
		}
		s.buf = buf
		if dst[i] = r.pixel(s); i == last {
			return
		}
		s.expect(',')
		s.peek()
	}
}
