package tlss_test

import (
	"crypto/rand"
	"fmt"
	"log"

	"github.com/nfsa-fl/nfsa/secagg/tlss"
)

// Two of three holders let the server rebuild a secret that none of them was sent.
func Example() {
	scheme, err := tlss.New(tlss.Config{Primes: []uint64{65521}, Length: 2, Holders: 3, Threshold: 2})
	if err != nil {
		log.Fatal(err)
	}
	seeds := make([]tlss.Seed, 3) // in practice, from a key agreement with each holder
	for m := range seeds {
		rand.Read(seeds[m][:])
	}
	corrections := make([]uint64, 3*scheme.PadSize())
	if err := scheme.Share(corrections, []uint64{12, 345}, seeds); err != nil {
		log.Fatal(err)
	}

	pads := make([][]uint64, 3)
	for _, m := range []int{0, 2} {
		pads[m] = make([]uint64, scheme.PadSize())
		if err := scheme.AddPad(pads[m], seeds[m]); err != nil {
			log.Fatal(err)
		}
	}
	secret, _, err := scheme.Reconstruct(pads, corrections, nil)
	fmt.Println(secret, err)
	// Output: [12 345] <nil>
}
