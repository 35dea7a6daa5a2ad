package fl_test

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestConfigLookups(t *testing.T) {
	config := fl.Config{"epochs": 2, "lr": 0.5, "note": "x", "shuffle": true}
	got := fmt.Sprint(must(config.Float("epochs", 9)), must(config.Int("epochs", 9)), must(config.Int("absent", 9)),
		must(config.Bool("shuffle", false)), must(config.String("note", "")))
	if got != "2 2 9 truex" {
		t.Errorf("got %q", got)
	}
	_, err := config.Int("lr", 0)
	wantText(t, err, `"lr" is 0.5`, "whole number")
	wantText(t, config.UnmarshalJSON([]byte(`{"layers": [1]}`)), `"layers" must be`)
}

func TestServerConfigIsCheckedBeforeTheRun(t *testing.T) {
	_, roster := consortium()
	for want, config := range map[string]fl.ServerConfig{
		"rounds: -1":                  {Rounds: -1},
		"clients per round: 65536":    {ClientsPerRound: 65536},
		"can never give the 3":        {ClientsPerRound: 2},
		"round timeout":               {RoundTimeout: -time.Second},
		"33":                          {Aggregation: fl.NFSA{Bits: 33}},
		"4 bits":                      {Aggregation: fl.NFSA{Bits: 4}, ClientsPerRound: 100},
		"threshold":                   {Aggregation: fl.NFSA{Decryptors: 4, Threshold: 2}},
		"survivors":                   {Aggregation: fl.NFSA{MinSurvivors: 1}},
		"number of decryptors too":    {Aggregation: fl.NFSA{Packing: 2}},
		"needs the folder":            {Resume: true},
		"no values":                   {Parameters: zeros(0)},
		`"w"`:                         {Parameters: fl.Parameters{{Name: "w", DType: tensor.Float32, Shape: []int{2}}}},
		"must be finite":              {Config: fl.Config{"lr": math.NaN()}},
		"is a []int":                  {Config: fl.Config{"layers": []int{1}}},
		"the limit is 1048576":        {Config: fl.Config{"note": strings.Repeat("x", 1<<20)}},
		"lists 3 clients":             {Roster: roster, MinClients: 4},
		"3 decryptors for the commit": {Roster: roster, Aggregation: fl.NFSA{Threshold: 4}},
	} {
		if config.Rounds == 0 {
			config.Rounds = 1
		}
		_, err := fl.NewServer(config)
		wantText(t, err, want)
	}
}

func TestNodeConfigIsCheckedBeforeConnecting(t *testing.T) {
	url := "wss://" + listen(t).Addr().String()
	for want, config := range map[string]fl.NodeConfig{
		"URL is missing":       {},
		"is not a URL":         {Server: "ftp://127.0.0.1"},
		"64 hexadecimal":       {Server: url, Certificate: "sha256:abc"},
		"no PEM block":         {Server: url, Certificate: write(t, "text")},
		"identity is empty":    {Server: url, Identity: new(fl.Identity)},
		"cannot be printed":    {Server: url, Name: "a\tb"},
		"least threshold: -1":  {Server: url, MinThreshold: -1},
		"roster lists no clie": {Server: url, Roster: must(fl.ParseRoster(fixtureLine))},
	} {
		wantText(t, fl.Decrypt(deadline(t), config), want)
	}
	wantText(t, fl.Join(deadline(t), nil, fl.NodeConfig{Server: url}), "trainer is nil")
}
