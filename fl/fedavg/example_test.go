package fedavg_test

import (
	"fmt"
	"log"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
)

func Example() {
	strategy, err := fedavg.FedAdam(fedavg.Eta(0.01))
	if err != nil {
		log.Fatal(err)
	}
	server, err := fl.NewServer(fl.ServerConfig{Rounds: 100, Strategy: strategy})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(server.Status().Strategy, "under", server.Status().Aggregation)
	// Output: fedadam under nfsa
}
