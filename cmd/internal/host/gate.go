package host

import (
	"net"
	"sync"
)

// A gate calls first before it lets any node in. A server starts to accept only once it has
// checked its settings and locked its folder, so that is the moment at which a run has begun.
type gate struct {
	net.Listener
	first func()

	once   sync.Once
	opened bool
}

func (g *gate) Accept() (net.Conn, error) {
	g.open()
	return g.Listener.Accept()
}

func (g *gate) open() {
	g.once.Do(func() {
		g.opened = true
		g.first()
	})
}

// shut reports whether first was called. It is not running afterwards, and never will be.
func (g *gate) shut() bool {
	g.once.Do(func() {})
	return g.opened
}
