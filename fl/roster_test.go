package fl_test

import (
	"reflect"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

const clientLine = "client site-a ed25519:PUAXw-hDiVqStwqnTRt-vJyYLM8uxJaMwM1V8Sr0Zgw"
const retiredLine = "client site-z ed25519:Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE"

func TestRosterOfVersion1Loads(t *testing.T) {
	want := must(fl.ParseRoster(clientLine + "\n" + fixtureLine))
	variants := asSaved(fixture("roster-v1.txt"))
	variants["joined with cat"] = "\ufeff" + clientLine + "\r\n\ufeff" + fixtureLine + "\n" + clientLine
	variants["no last line ends"] = "nfsa-roster v1" + clientLine + fixtureLine + "\ufeff" + clientLine
	variants["pasted"] = "\u200b" + strings.ReplaceAll(clientLine, " ", "\u00a0") + "\u200e\n" + fixtureLine
	variants["commented out"] = clientLine + "\n" + fixtureLine + "\n#" + retiredLine + "\n# \ufeff" + retiredLine + "\n# ex-" + retiredLine
	for first, a := range asSaved(clientLine + " # ward 3\n") {
		for second, b := range asSaved(fixtureLine + "\n") {
			if strings.HasPrefix(first, "UTF-16") || strings.HasPrefix(second, "UTF-16") && strings.HasSuffix(a, "\n") {
				variants[first+" and "+second] = a + b
			}
		}
	}
	for name, text := range variants {
		if got, err := fl.LoadRoster(write(t, text)); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v and %v", name, got, err)
		}
	}
}

func TestRosterErrorsNameTheLine(t *testing.T) {
	for want, line := range map[string]string{
		"it has 2 words":                   "client site-b",
		`role "admin"`:                     strings.Replace(fixtureLine, "decryptor", "admin", 1),
		"copy it again":                    fixtureLine[:len(fixtureLine)-1],
		"has the same key as":              strings.Replace(clientLine, "site-a", "site-b", 1),
		"with two different keys":          strings.Replace(fixtureLine, "auditor", "site-a", 1),
		`runs into the entry of "auditor"`: clientLine + " # ward 3" + fixtureLine,
		"upgrade nfsa":                     "nfsa-roster v2",
	} {
		_, err := fl.ParseRoster(clientLine + "\n" + line)
		wantText(t, err, "line 2", want)
	}
	_, err := fl.ParseRoster("# to do\n")
	wantText(t, err, "lists nobody")
}
