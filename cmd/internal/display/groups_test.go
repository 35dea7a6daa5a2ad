package display

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

func TestMetricsCountGroupsAndNameNobody(t *testing.T) {
	status := fl.Status{
		Groups: &fl.GroupsStatus{Groups: 4, Excluded: 1, Named: []fl.NamedClient{{Name: "mallory", Round: 7}}},
		Totals: fl.Totals{Groups: fl.GroupTotals{Passed: 21, Failed: 7}},
	}
	response := httptest.NewRecorder()
	metricsHandler(func() fl.Status { return status }).ServeHTTP(response, httptest.NewRequest("GET", "/metrics", nil))
	text := response.Body.String()
	for _, want := range []string{`nfsa_groups_total{verdict="failed"} 7`, `nfsa_groups_total{verdict="passed"} 21`, "nfsa_clients_named 1"} {
		if !strings.Contains(text, want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
	if strings.Contains(text, "mallory") {
		t.Error("a label holds a client's name")
	}
}
