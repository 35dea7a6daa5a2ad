package datasets

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
)

// A site folder holds one shard: a manifest, and a gzipped file each for the
// training and the test set. docs/guide/data.md describes it.
const (
	manifestName = "nfsa-site.json"
	siteVersion  = 1
	runEnd       = "\f" // outside Vocabulary
)

type manifest struct {
	Version  int    `json:"version"`
	Name     string `json:"name"`
	Kind     string `json:"kind"`
	Channels int    `json:"channels,omitempty"`
	Height   int    `json:"height,omitempty"`
	Width    int    `json:"width,omitempty"`
	Classes  int    `json:"classes"`
	Train    int    `json:"train"`
	Test     int    `json:"test"`
}

var siteDataName = regexp.MustCompile(`^(train|test)\.(images|text)$`)

func isManifest(e entry) bool { return e.name() == manifestName }
func isSiteData(e entry) bool { return siteDataName.MatchString(e.name()) }

func siteDataPath(dir, set string, kind Kind) string {
	return filepath.Join(dir, set+"."+kind.String()+".gz")
}

func (m manifest) schema() (Schema, error) {
	s := Schema{Kind: Images, Channels: m.Channels, Height: m.Height, Width: m.Width, Classes: m.Classes}
	switch {
	case m.Version != siteVersion:
		return s, fmt.Errorf("the site folder has version %d, and this program reads version %d: upgrade it, or split the data again", m.Version, siteVersion)
	case m.Name == "" || m.Train < 1 || m.Test < 0:
		return s, fmt.Errorf("a site needs a name and training samples, and %q has %d", m.Name, m.Train)
	case m.Kind == Text.String() && m.Classes == len(Vocabulary):
		return textSchema, nil
	case m.Kind != Images.String() || m.Classes < 1 || m.Classes > maxClasses:
		return s, fmt.Errorf("the kind is %q with %d classes: expected images with 1 to %d, or text with %d", m.Kind, m.Classes, maxClasses, len(Vocabulary))
	}
	return s, s.checkImages()
}

func readManifest(e entry, page codePage) (m manifest, err error) {
	data, err := e.readAll(maxManifestSize)
	if err != nil {
		return m, err
	}
	text, err := page.decode(data)
	if err != nil {
		return m, err
	}
	if err := json.Unmarshal([]byte(text), &m); err != nil {
		return m, fmt.Errorf("%w: copy the site's folder again", err)
	}
	return m, nil
}

func surveySites(entries []entry, page codePage) (*catalog, error) {
	c := &catalog{fixedTest: true}
	for _, e := range entries {
		m, err := readManifest(e, page)
		if err != nil {
			return nil, e.blame(err)
		}
		schema, err := m.schema()
		if err != nil {
			return nil, e.blame(err)
		}
		if err := c.adopt(schema, e.path); err != nil {
			return nil, err
		}
		dir := filepath.Dir(e.path)
		files, err := surveyEach([]entry{
			{path: siteDataPath(dir, "train", schema.Kind)},
			{path: siteDataPath(dir, "test", schema.Kind), test: true},
		}, func(data entry) (file, error) { return m.survey(data, schema) })
		if err != nil {
			return nil, err
		}
		c.files = append(c.files, files...)
	}
	return c, nil
}

func (m manifest) survey(e entry, schema Schema) (file, error) {
	want := m.Train
	if e.test {
		want = m.Test
	}
	check := func(n int) error {
		if n != want {
			return fmt.Errorf("it has %s, but %s says %d: copy the site's folder again", plural(n, "sample"), manifestName, want)
		}
		return nil
	}
	switch {
	case schema.Kind == Text && want > maxTextSize:
		return file{}, overLimit(maxTextSize)
	case schema.Kind == Images && want > maxSamples:
		return file{}, errTooManySamples
	case int64(want)*int64(schema.imageSize()) > maxFileSize:
		return file{}, errTooLarge
	}
	if schema.Kind == Images {
		f, err := records{labelSize: 2, schema: schema}.survey(e, m.Name)
		if err != nil {
			return f, err
		}
		return f, check(f.parts[0].count)
	}
	p := &part{owner: m.Name, test: e.test, count: want}
	return file{e, []*part{p}, func() error {
		data, err := e.readAll(maxTextSize)
		if err != nil {
			return err
		}
		if err := p.setText(strings.Split(string(data), runEnd)); err != nil {
			return err
		}
		return check(Samples{Text: p.runs}.Len())
	}}, nil
}
