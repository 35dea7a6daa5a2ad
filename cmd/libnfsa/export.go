//go:build cgo

package main

/*
#include <stddef.h>
#include <stdint.h>

typedef struct { void *data; size_t size; } nfsa_buffer;

// The first buffer of a packet is its header.
typedef struct { nfsa_buffer *buffers; size_t count; } nfsa_packet;
*/
import "C"

import (
	"runtime"
	"unsafe"
)

//export nfsa_abi_version
func nfsa_abi_version() C.int { return abiVersion }

// nfsa_call runs a named call. The reply points into Go's memory, which stays where it is until
// the returned handle is released. But reply comes with one buffer of the caller's: a result that
// is only a header, and fits, goes there, and the handle is 0.
//
//export nfsa_call
func nfsa_call(name *C.char, request, reply *C.nfsa_packet) C.uint64_t {
	in := make([][]byte, request.count)
	for i, b := range unsafe.Slice(request.buffers, request.count) {
		if b.size > 0 {
			in[i] = unsafe.Slice((*byte)(b.data), b.size)
		}
	}
	result := dispatch(C.GoString(name), packet{header: in[0], buffers: in[1:]})
	if own := reply.buffers; len(result.buffers) == 0 && C.size_t(len(result.header)) <= own.size {
		own.size = C.size_t(copy(unsafe.Slice((*byte)(own.data), own.size), result.header))
		return 0
	}

	memory := new(pinned)
	out := make([]C.nfsa_buffer, 1+len(result.buffers))
	for i, b := range append([][]byte{result.header}, result.buffers...) {
		if len(b) > 0 {
			memory.Pin(&b[0])
			out[i] = C.nfsa_buffer{data: unsafe.Pointer(&b[0]), size: C.size_t(len(b))}
		}
	}
	memory.Pin(&out[0])
	*reply = C.nfsa_packet{buffers: &out[0], count: C.size_t(len(out))}
	return C.uint64_t(hold(memory))
}

//export nfsa_release
func nfsa_release(h C.uint64_t) { release(handle(h)) }

type pinned struct{ runtime.Pinner }

func (p *pinned) release() { p.Unpin() }
