// Strategy is a server with a strategy of its own, which is in nesterov.go. Start it, and then
// three clients, with --shard 0, 1 and 2:
//
//	go run ./examples/strategy -out runs/nesterov
//	fl-client train --server ws://127.0.0.1:8080 --shard 0
//
// After an interruption, the same command goes on from the last round.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"net"

	"github.com/nfsa-fl/nfsa/fl"
)

func main() {
	address := flag.String("listen", "127.0.0.1:8080", "the address that clients join")
	rounds := flag.Int("rounds", 10, "the number of rounds in all")
	dir := flag.String("out", "runs/nesterov", "the run's folder")
	flag.Parse()

	listener, err := net.Listen("tcp", *address)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := serve(context.Background(), listener, *rounds, *dir); err != nil {
		log.Fatal(err)
	}
}

// serve aggregates securely, as every server does by default, and gets its first model from a client.
func serve(ctx context.Context, listener net.Listener, rounds int, dir string) (fl.Parameters, error) {
	server, err := fl.NewServer(fl.ServerConfig{
		Strategy:   &nesterov{momentum: 0.5, lr: 0.05, decay: 0.9},
		Rounds:     rounds,
		MinClients: 3,
		Dir:        dir,
		Resume:     true,
		OnRound:    func(r fl.Report) { fmt.Println("round", r.Round, r.Status, "in training:", r.Metrics) },
	})
	if err != nil {
		return nil, err
	}
	return server.Run(ctx, listener)
}
