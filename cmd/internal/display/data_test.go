package display_test

import (
	"math"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/datasets"
)

func TestSkewAndTable(t *testing.T) {
	labelled := func(labels ...uint16) datasets.Samples { return datasets.Samples{Labels: labels} }
	r := display.DescribeData(&datasets.Dataset{
		Schema: datasets.Schema{Kind: datasets.Images, Channels: 1, Height: 2, Width: 2, Classes: 3},
		Shards: []datasets.Shard{
			{Name: "red\x1b[31m", Train: labelled(2), Test: labelled(0, 0)},
			{Name: "unlisted", Train: labelled(0, 0, 1)},
		},
	})
	// Everyone's mix is (1/2, 1/4, 1/4); the clients' are (0, 0, 1) and (2/3, 1/3, 0).
	if math.Abs(r.Clients[0].Skew-0.75)+math.Abs(r.Clients[1].Skew-0.25)+math.Abs(r.Skew-0.375) > 1e-12 {
		t.Errorf("got %+v", r)
	}
	var out strings.Builder
	if err := r.Write(&out, 1); err != nil {
		t.Fatal(err)
	}
	got := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{"train 4 images; a client has 1 to 3", `0 "red\x1b[31m" 1 2 1 0.75 2 (100%) and 1 more`} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is not in\n%s", want, out.String())
		}
	}
}
