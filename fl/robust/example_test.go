package robust_test

import (
	"fmt"
	"log"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/robust"
)

func Example() {
	server, err := fl.NewServer(fl.ServerConfig{Rounds: 100, Aggregation: fl.Plain{Strategy: robust.Median()}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(server.Status().Strategy, "under", server.Status().Aggregation)
	// Output: median under none
}
