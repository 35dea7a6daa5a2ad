package trainers

import (
	"encoding/json"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

var fitRequest = request{
	Version: version, ID: 7, Task: taskFit, Round: 3, Seed: 2731906412, Config: fl.Config{"lr": 0.2},
	Input: "/tmp/nfsa-exec-51/input-7.safetensors", Output: "/tmp/nfsa-exec-51/output-7.safetensors",
}

func TestVersion1(t *testing.T) {
	fixture, err := os.ReadFile("testdata/v1.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Fields(string(fixture))
	if got, err := json.Marshal(fitRequest); string(got) != lines[0] || err != nil {
		t.Errorf("the request is %s, %v", got, err)
	}
	want := fl.Update{NumExamples: 200, Metrics: fl.Metrics{"loss": 0.31, "accuracy": 0.92}}
	if got, err := parseReply([]byte(lines[1]), fitRequest); !reflect.DeepEqual(got, want) || err != nil {
		t.Errorf("the reply is %+v, %v", got, err)
	}
	if doc, err := os.ReadFile("../../../docs/guide/exec.md"); !strings.Contains(string(doc), lines[0]) || !strings.Contains(string(doc), lines[1]) {
		t.Errorf("the docs show another exchange (%v)", err)
	}
}

func TestRepliesAsLanguagesPrintThem(t *testing.T) {
	for _, line := range []string{
		`{"nfsa-reply": 7, "num-examples": 2, "metrics": {"loss": 1}}` + "\r\n",
		`{"metrics":{"loss":1e0},"num-examples":2.0,"nfsa-reply":7}`,
		`{"nfsa-reply":7.0,"num-examples":2,"metrics":{"loss":1},"error":null}`,
		"\ufeff" + `{"nfsa-reply":7,"num-examples":2,"metrics":{"loss":1}}`,
		"epoch {1} 100%\r" + `{"nfsa-reply":7,"num-examples":2,"metrics":{"loss":1}}`,
	} {
		got, err := parseReply([]byte(line), fitRequest)
		if want := (fl.Update{NumExamples: 2, Metrics: fl.Metrics{"loss": 1}}); !reflect.DeepEqual(got, want) || err != nil {
			t.Errorf("%q: got %+v, %v", line, got, err)
		}
	}
}

func TestRepliesThatHoldNoResult(t *testing.T) {
	for line, want := range map[string]string{
		`{"nfsa-reply":7,"decline":"busy"}`:                        "busy",
		`{"nfsa-reply":7,"error":"no disk"}`:                       "the trainer reports: no disk",
		`{"nfsa-reply":6,"num-examples":2}`:                        `is 6, and the request's "id" is 7`,
		`{"nfsa-reply":7}`:                                         `no "num-examples"`,
		`{"nfsa-reply":7,"num_examples":2}`:                        `unknown field "num_examples"`,
		`{"nfsa-reply":7,"num-examples":-1}`:                       "not a count",
		`{"nfsa-reply":7,"num-examples":2.5}`:                      "not a count",
		`{"nfsa-reply":7,"num-examples":1e300}`:                    "not a count",
		`{"nfsa-reply":7,"num-examples":2,"metrics":{"loss":"1"}}`: "returned nonsense",
		`{"nfsa-reply":7,"num-ex`:                                  "returned nonsense",
		`"nfsa-reply": 7`:                                          "not a JSON object",
	} {
		if _, err := parseReply([]byte(line), fitRequest); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestMetricWithoutAValueIsNaN(t *testing.T) {
	for _, spelling := range []string{"null", "NaN", "nan", "Infinity", "-Infinity", "-Inf", `"NaN"`, `"NA"`, `"-Inf"`} {
		line := `{"nfsa-reply":7,"num-examples":2,"metrics":{"auc":` + spelling + `,"is NaN":true}}`
		got, err := parseReply([]byte(line), request{ID: 7, Task: taskFit})
		if err != nil || !math.IsNaN(got.Metrics["auc"]) || got.Metrics["is NaN"] != 1 {
			t.Errorf("%s: %v, %v", spelling, got.Metrics, err)
		}
	}
}
