//go:build !amd64 || purego

package kernel

func active() *routines { return nil }
