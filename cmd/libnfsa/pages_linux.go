package main

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// populate has the system map b's pages in one go. An upload's memory is often new, and a fault for
// each page can cost as much as masking does.
func populate(b []byte) {
	page := os.Getpagesize()
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(b))) & uintptr(page-1))
	if whole := (len(b) - skip) / page * page; whole > 0 {
		_ = unix.Madvise(b[skip:][:whole], unix.MADV_POPULATE_WRITE) // before Linux 5.14, the faults do it
	}
}
