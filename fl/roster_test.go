package fl_test

import (
	"reflect"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

const clientLine = "client site-a ed25519:PUAXw-hDiVqStwqnTRt-vJyYLM8uxJaMwM1V8Sr0Zgw"

func TestRosterOfVersion1Loads(t *testing.T) {
	want := must(fl.ParseRoster(clientLine + "\n" + fixtureLine))
	variants := asSaved(fixture("roster-v1.txt"))
	variants["joined with cat"] = "\ufeff" + clientLine + "\r\n\ufeff" + fixtureLine + "\n" + clientLine
	for name, text := range variants {
		if got, err := fl.LoadRoster(write(t, text)); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v and %v", name, got, err)
		}
	}
}

func TestRosterErrorsNameTheLine(t *testing.T) {
	for want, line := range map[string]string{
		"it has 2 words":          "client site-b",
		`role "admin"`:            strings.Replace(fixtureLine, "decryptor", "admin", 1),
		"copy it again":           fixtureLine[:len(fixtureLine)-1],
		"has the same key as":     strings.Replace(clientLine, "site-a", "site-b", 1),
		"with two different keys": strings.Replace(fixtureLine, "auditor", "site-a", 1),
		"upgrade nfsa":            "nfsa-roster v2",
	} {
		_, err := fl.ParseRoster(clientLine + "\n" + line)
		wantText(t, err, "line 2", want)
	}
	_, err := fl.ParseRoster("# to do\n")
	wantText(t, err, "lists nobody")
}
