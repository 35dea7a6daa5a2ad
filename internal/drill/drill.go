// Package drill lets a simulation's attackers reach into package fl, which offers users no such thing.
package drill

import (
	"bytes"
	"context"
)

// An Upload is a masked vector with its header, as package secagg makes it.
type Upload []byte

// Find returns the Upload of this size and label within a client's message.
func Find(message []byte, label [32]byte, size int) Upload {
	return message[bytes.Index(message, label[:])-prefixSize:][:size]
}

// A Spoiler is a trainer that changes its client's uploads after they are masked.
type Spoiler interface{ Spoil(Upload) }

type plantedKey struct{}

// Plant returns a context under which a server draws these clients into every cohort.
func Plant(ctx context.Context, clients []string) context.Context {
	return context.WithValue(ctx, plantedKey{}, clients)
}

// Planted returns the clients of [Plant].
func Planted(ctx context.Context) []string {
	clients, _ := ctx.Value(plantedKey{}).([]string)
	return clients
}
