//go:build !amd64 || purego

package kernel

import "github.com/nfsa-fl/nfsa/internal/cpu"

func active() *routines { return nil }

func routinesOf(cpu.Level) *routines { return nil }
