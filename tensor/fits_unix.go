//go:build unix

package tensor

import "golang.org/x/sys/unix"

// fits reports whether the system would give so much memory. Go could not survive its refusal.
func fits(size uint64) bool {
	probe, err := unix.Mmap(-1, 0, int(size)+1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	return err == nil && unix.Munmap(probe) == nil
}
