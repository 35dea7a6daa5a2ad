package display

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"io"
	"strings"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
)

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.css
	pageCSS string
	//go:embed page.js
	pageJS string

	// The policies allow the page's own style and script, by their hashes, and nothing else.
	reportPolicy = "default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; style-src " + sourceHash(pageCSS)
	livePolicy   = reportPolicy + "; connect-src 'self'; script-src " + sourceHash(pageJS)

	page = template.Must(template.New("page").Funcs(template.FuncMap{
		"style":       func() template.CSS { return template.CSS(pageCSS) },
		"script":      func() template.JS { return template.JS(pageJS) },
		"policy":      func() string { return reportPolicy },
		"count":       Count[int],
		"plural":      Plural,
		"size":        Size,
		"seconds":     Seconds,
		"metric":      Metric,
		"epsilon":     Epsilon,
		"spent":       spentOf,
		"unchartered": func() string { return unchartered },
		"readmission": func() string { return readmission },
		"biased":      func() string { return biased },
		"moment":      func(t time.Time) string { return t.UTC().Format("2 Jan 2006 15:04 UTC") },
	}).Parse(pageHTML))
)

// sourceHash hashes source as a browser will see it, even if Git checked it out with CRLF.
func sourceHash(source string) string {
	sum := sha256.Sum256([]byte(strings.ReplaceAll(source, "\r\n", "\n")))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func render(w io.Writer, s fl.Status, live bool) error {
	return page.Execute(w, view{s, live})
}
