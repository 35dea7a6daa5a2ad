//go:build !unix

package tensor

func fits(uint64) bool { return true }
