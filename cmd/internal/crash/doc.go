// Package crash holds only tests. They build fl-server and fl-client, run them as real processes,
// and kill them.
package crash
