package charter

import (
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// python/tests/protocol computes the same fingerprint from the specification.
func TestVersion1StillOpens(t *testing.T) {
	c := must(Parse(fixture("study.charter")))
	if want := must(New(fullTerms())); !reflect.DeepEqual(c.Terms(), want.Terms()) || c.Digest().String()+"\n" != string(fixture("fingerprint")) {
		t.Errorf("got %v for %+v", c.Digest(), c.Terms())
	}
}

func TestDigestIsOfTheContentAlone(t *testing.T) {
	c := must(New(fullTerms()))
	text, crlf := c.Text(), strings.ReplaceAll(c.Text(), "\n", "\r\n")
	wide := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		return must(unicode.UTF16(order, mark).NewEncoder().String(crlf))
	}
	for name, saved := range map[string]string{
		"CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "BOM": "\ufeff" + text, "no last break": strings.TrimSpace(text),
		"UTF-16LE": wide(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": wide(unicode.BigEndian, unicode.UseBOM), "UTF-16 without a mark": wide(unicode.LittleEndian, unicode.IgnoreBOM),
		"comments":       strings.ReplaceAll(text, "\n", " # rounds = 1 [{...\n"),
		"indented":       strings.ReplaceAll(text, "\n", "\n\n\t "),
		"reordered":      "rounds = 3\n" + strings.Replace(text, "rounds = 3\n", "", 1),
		"other spelling": strings.NewReplacer("lr = 0.5", "'lr'=5e-1", "bits = 24", "bits = 0x18").Replace(text),
		"whole float":    strings.Replace(text, "eta = 1.0", "eta = 1", 1),
	} {
		if got, err := Parse([]byte(saved)); err != nil || got.Digest() != c.Digest() {
			t.Errorf("%s: got another digest, or the error %v", name, err)
		}
	}
}

func TestEveryTermCountsInTheDigest(t *testing.T) {
	text := must(New(fullTerms())).Text()
	seen := map[Digest]string{must(Parse([]byte(text))).Digest(): "no change"}
	for _, change := range [][2]string{
		{"version01", "version02"}, {"rounds = 3", "rounds = 4"}, {"corrupt-clients = 1", "corrupt-clients = 0"}, {"clipping_norm", "clipping"},
		{"query.columns", "query"}, {"8443", "8444"}, {"sha256:abab", "sha256:abac"}, {"values = 3", "values = 4"}, {`"auditor", "a"`, `"a", "auditor"`},
		{"bits = 24", "bits = 25"}, {"epochs = 2", "epochs = 2.0"}, {"epochs = 2", `epochs = "2"`}, {"augment = true", "augment = false"},
		{"eta = 1.0", "eta = 2.0"}, {"fedadam", "fedyogi"}, {"c.example.org", "c.example.com"},
	} {
		digest := must(Parse([]byte(strings.Replace(text, change[0], change[1], 1)))).Digest()
		if other, ok := seen[digest]; ok {
			t.Errorf("%q gives the digest of %q", change, other)
		}
		seen[digest] = change[1]
	}
}

func TestFileMustSayJustWhatHolds(t *testing.T) {
	text := must(New(fullTerms())).Text()
	edit := func(old, new string) string { return strings.Replace(text, old, new, 1) }
	for want, file := range map[string]string{
		"not a charter":                             "nfsa-identity v1\nname a\nsecret c2VjcmV0\n",
		"version is 2":                              edit("nfsa-charter = 1", "nfsa-charter = 2"),
		`"epsilon" is no term`:                      "epsilon = 8\n" + text,
		`"Rounds" is no term`:                       "Rounds = 3000\n" + text,
		`"committee.spares" is no term`:             edit("threshold =", "spares = 1\nthreshold ="),
		"committee.withstands is 3, and must be 2":  edit("withstands = 2", "withstands = 3"),
		"corrupt-clients is missing":                edit("corrupt-clients = 1", ""),
		"aggregation.bits is missing":               edit("bits = 24", ""),
		"it has no id":                              edit("id =", "# id ="),
		"already been defined":                      edit("rounds = 3", "rounds = 3\nrounds = 30"),
		"fewer than 2 honest":                       edit("min-survivors = 3", "min-survivors = 2"),
		`"clients.b": must be "ed25519:" and 43`:    edit(`b = "ed25519:`, `b = "ed25519:x`),
		`line 5 (last key "rounds"): incompatible`:  edit("rounds = 3", `rounds = "three"`),
		"triple quotes":                             edit("lr = 0.5", "x = '''\nlr = 0.5\n'''"),
		"more tables and lists":                     text + "x = " + strings.Repeat("[\n", 1e5),
		"more tables and lists than a charter can":  text + strings.Repeat("a.", 1e5) + "a = 1",
		"strings cannot contain newlines":           text + `x = "` + strings.Repeat(`\"''`, 1e4) + "\n",
		"larger than the limit":                     strings.Repeat(" ", MaxSize+1),
		`the committee has "auditor", who is not o`: text[:strings.Index(text, "[decryptors]")],
	} {
		err := failure(Parse([]byte(file)))
		if wantText(t, err, want); err != nil && strings.Contains(err.Error(), "c2VjcmV0") {
			t.Error("the error quotes a secret")
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(fixture("study.charter"))
	f.Add([]byte(must(New(leastTerms())).Text()))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Parse(data)
		if err != nil {
			return
		}
		again, err := Parse([]byte(c.Text()))
		if err != nil || again.Digest() != c.Digest() || again.Explain() != c.Explain() {
			t.Errorf("its own text gives another charter, or the error %v", err)
		}
	})
}
