package fl_test

import (
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

func TestPreferredNameIsGivenUpIfTaken(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 3})
	join(t, stepper(1), fl.NodeConfig{Server: f.url, PreferredName: "data"})
	eventually(t, "the first holder", func() bool { return f.joined("data") })
	second := join(t, stepper(2), fl.NodeConfig{Server: f.url, PreferredName: "data"})
	join(t, stepper(3), fl.NodeConfig{Server: f.url, PreferredName: strings.Repeat("long ", 100)})
	wantAll(t, f.finish(), threeSteppers)
	wantText(t, second.log, "another node has this name")
}
