// Libnfsa is the C shared library behind the Python package. It has three entry points (see
// export.go), and everything else is a named call that goes through one of them.
//
// A call is a Go function from one struct to another, given to [register]. Its fields carry the
// keywords of Python's nfsa._core.call under their JSON names. Fields of type []byte and
// []tensor.Tensor cross without a copy, a [handle] stands for a Go value that outlives the call,
// and all other fields travel as JSON.
//
// Build it with python/build_core.py.
package main

// abiVersion must equal ABI_VERSION in python/nfsa/_core/library.py. Raise both with any change to a call.
const abiVersion = 9

func main() {}
