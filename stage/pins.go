package stage

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/secagg"
)

// Pins are the least that a node accepts, whatever the server would like. Zero pins nothing.
type Pins struct {
	MinThreshold int // decryptors that must collude with the server to unmask one update
	MinSurvivors int // clients in a sum
}

// CheckRound refuses a round that offers less. A client calls it on [Offer.Round] before it trains.
func (p Pins) CheckRound(round *secagg.Round) error {
	switch c := round.Params().Config(); {
	case c.CollusionThreshold() < p.MinThreshold:
		return fmt.Errorf("weak round: its threshold is %d, and this node accepts no less than %d", c.CollusionThreshold(), p.MinThreshold)
	case c.MinSurvivors < p.MinSurvivors:
		return fmt.Errorf("weak round: its min_survivors is %d, so it allows a sum of %[1]d survivors, and this node accepts no less than %d",
			c.MinSurvivors, p.MinSurvivors)
	}
	return nil
}

// CheckRequest refuses to unmask a smaller sum. A decryptor calls it before it answers.
func (p Pins) CheckRequest(request *secagg.Request) error {
	if n := len(request.Survivors()); n < p.MinSurvivors {
		return fmt.Errorf("the sum has %d survivors, and this decryptor unmasks no less than %d", n, p.MinSurvivors)
	}
	return nil
}
