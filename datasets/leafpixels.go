package datasets

import (
	"encoding/binary"
	"math"
)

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
