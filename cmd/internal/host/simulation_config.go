package host

import (
	"cmp"
	"fmt"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/stage"
)

const (
	defaultCohort    = 20
	defaultCommittee = 5
	// Each client in an evaluation holds a copy of the model, and here they share one memory.
	evaluationBytes = 512 << 20
)

// Spare gives config smaller cohorts and fewer evaluations than a server's, where it leaves those
// open: a data set may have thousands of clients.
func (n *Simulation) Spare(config *fl.ServerConfig) {
	clients, modelBytes := len(n.Clients), 1
	for _, t := range config.Parameters {
		modelBytes += len(t.Data)
	}
	if b := config.Privacy; b != nil && b.Unit == privacy.Example { // the sample is of examples, and a smaller cohort saves no noise
		config.ClientsPerRound = cmp.Or(config.ClientsPerRound, clients)
	}
	secure, _ := config.Aggregation.(fl.NFSA)
	forGroups := secure.Groups * cmp.Or(secure.MinSurvivors, stage.DefaultMinSurvivors)
	config.ClientsPerRound = cmp.Or(config.ClientsPerRound, min(clients, max(defaultCohort, forGroups)))
	config.EvaluateClients = cmp.Or(config.EvaluateClients, min(clients, max(config.ClientsPerRound, evaluationBytes/modelBytes)))
	config.EvaluateEvery = cmp.Or(config.EvaluateEvery, max(1, config.Rounds/10))
}

// Configure tells the server who will come, so that it waits for nobody else. It sets n.Decryptors,
// and refuses a run that these nodes cannot serve.
func (n *Simulation) Configure(config *fl.ServerConfig) error {
	clients := len(n.Clients)
	config.MinClients = clients
	config.ClientsPerRound, config.EvaluateClients = cmp.Or(config.ClientsPerRound, clients), cmp.Or(config.EvaluateClients, clients)
	config.RoundTimeout = cmp.Or(config.RoundTimeout, 24*time.Hour) // tasks queue for the cores
	config.JoinTimeout = cmp.Or(config.JoinTimeout, 2*time.Minute)
	config.RetryPause = cmp.Or(config.RetryPause, -1) // no failure here mends with time

	switch {
	case config.ClientsPerRound > clients:
		return fmt.Errorf("--clients-per-round is %d, but the data has only %d: lower it, or raise --clients", config.ClientsPerRound, clients)
	case config.EvaluateClients > clients:
		return fmt.Errorf("--evaluate-clients is %d, but the data has only %d: lower it, or raise --clients", config.EvaluateClients, clients)
	}
	if secure, ok := config.Aggregation.(fl.NFSA); ok {
		secure.Decryptors = cmp.Or(secure.Decryptors, defaultCommittee)
		n.Decryptors, config.Aggregation = secure.Decryptors, secure
	}
	return nil
}
