package display

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/nfsa-fl/nfsa/fl"
)

// fixture is /status.json of a real simulation, in round 30 of 40.
const fixture = "testdata/status-v1.json"

func midRun(t *testing.T) (s fl.Status) {
	must(t, json.Unmarshal(read(t, fixture), &s))
	return s
}

// ask sends one request to a server that shows s. An empty host is the server's address.
func ask(t *testing.T, s fl.Status, method, host, path string) (code int, body string) {
	t.Helper()
	server := httptest.NewServer(StatusHandler(func() fl.Status { return s }))
	defer server.Close()
	request, err := http.NewRequestWithContext(t.Context(), method, server.URL+path, nil)
	must(t, err)
	request.Host = host
	response, err := server.Client().Do(request)
	must(t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(data)
}

func get(t *testing.T, s fl.Status, path string) string {
	t.Helper()
	code, body := ask(t, s, http.MethodGet, "", path)
	if code != http.StatusOK {
		t.Fatalf("%s: %d %s", path, code, body)
	}
	return body
}

func TestJSONKeepsEveryFieldOfVersion1(t *testing.T) {
	keepsEveryField(t, midRun(t), fixture)
	keepsEveryField(t, privateRun(t), privateFixture)
}

func keepsEveryField(t *testing.T, s fl.Status, fixture string) {
	var got, want any
	must(t, json.Unmarshal([]byte(get(t, s, "/status.json")), &got))
	must(t, json.Unmarshal(read(t, fixture), &want))
	var compare func(path string, got, want any)
	compare = func(path string, got, want any) {
		fields, _ := got.(map[string]any)
		items, _ := got.([]any)
		if object, ok := want.(map[string]any); ok {
			for key, value := range object {
				compare(path+"."+key, fields[key], value)
			}
		} else if list, ok := want.([]any); ok && len(list) == len(items) {
			for i, value := range list {
				compare(path+"[]", items[i], value)
			}
		} else if !reflect.DeepEqual(got, want) {
			t.Errorf("%s is %v, want %v", path, got, want)
		}
	}
	compare("", got, want)
}

func TestMetrics(t *testing.T) {
	s := midRun(t)
	s.Committee[0].Connected, s.Totals.Failed, s.Totals.Skipped = false, 2, 3
	s.History[len(s.History)-1].Metrics["top \"5\"\n\xff"] = 0.5
	metrics := get(t, s, "/metrics")
	holds(t, metrics,
		"\nnfsa_round 30\n", "\nnfsa_rounds_planned 40\n", "\nnfsa_skipped_total 3\n", `nfsa_phase{phase="evaluate"} 1`, `nfsa_phase{phase="fit"} 0`,
		`nfsa_nodes{role="client"} 40`, `nfsa_nodes{role="decryptor"} 5`,
		"\nnfsa_committee_size 5\n", "\nnfsa_committee_connected 4\n", "\nnfsa_committee_threshold 3\n",
		`nfsa_rounds_total{status="ok"} 27`, `nfsa_rounds_total{status="failed"} 2`, "\nnfsa_uploads_total 281\n", "\nnfsa_dropouts_total 67\n",
		`nfsa_traffic_bytes_total{kind="upload"} 3.4975564e+07`, `nfsa_phase_seconds_total{phase="evaluate"} 2.682775`,
		`nfsa_metric{name="accuracy",task="evaluate"} 0.936`, `nfsa_metric{name="top \"5\"\n`+"\ufffd"+`",task="fit"} 0.5`,
		"\ngo_goroutines ", "\ngo_gc_heap_live_bytes ",
	)
	checkMetrics(t, metrics)
}

// checkMetrics wants them well-formed and in the manual. The linter starts with Prometheus's own parser.
func checkMetrics(t *testing.T, metrics string) {
	problems, err := promlint.New(strings.NewReader(metrics)).Lint()
	must(t, err)
	for _, p := range problems {
		if strings.HasPrefix(p.Metric, "nfsa_") {
			t.Errorf("%s: %s", p.Metric, p.Text)
		}
	}
	manual := string(read(t, "../../../docs/guide/monitoring.md"))
	for _, name := range regexp.MustCompile(`# TYPE (nfsa_\w+)`).FindAllStringSubmatch(metrics, -1) {
		if !strings.Contains(manual, "`"+name[1]+"`") {
			t.Errorf("docs/guide/monitoring.md lacks %s", name[1])
		}
	}
}

func TestOnlyAFailedRunIsUnhealthy(t *testing.T) {
	for _, phase := range phases {
		want := http.StatusOK
		if phase == fl.PhaseFailed {
			want = http.StatusServiceUnavailable
		}
		if code, _ := ask(t, fl.Status{Phase: phase}, http.MethodGet, "", "/healthz"); code != want {
			t.Errorf("in phase %s: got %d, want %d", phase, code, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		method, host, path string
		want               int
	}{
		{http.MethodPost, "", "/", http.StatusMethodNotAllowed},
		{http.MethodGet, "", "/model.safetensors", http.StatusNotFound},
		{http.MethodGet, "rebound.example:9780", "/status.json", http.StatusForbidden},
		{http.MethodGet, "localhost:9780", "/status.json", http.StatusOK},
		{http.MethodGet, "[::1]:9780", "/", http.StatusOK},
	} {
		if code, _ := ask(t, fl.Status{}, c.method, c.host, c.path); code != c.want {
			t.Errorf("%s %s%s: got %d, want %d", c.method, c.host, c.path, code, c.want)
		}
	}
}

func holds(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %q in:\n%s", part, text)
		}
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
