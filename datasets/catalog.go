package datasets

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// A catalog is what a first pass over the files finds: everything but pixels
// and text. Shards are planned from it, and a second pass then decodes each
// wanted sample straight into its place, so nothing is held twice.
type catalog struct {
	format     string
	schema     Schema
	schemaFrom string // a path
	files      []file
	notes      []string
	// fixedTest says that the files' test set stands even if it is empty.
	fixedTest bool
	// holdOut says that the test set has to be cut from the training samples.
	holdOut bool
}

// A file has been through the first pass.
type file struct {
	entry
	parts []*part
	// fill is the second pass: it decodes what is wanted of the parts.
	fill func() error
}

// A part is one owner's samples in one file.
type part struct {
	owner  string // empty if the format names no clients
	test   bool
	count  int      // of samples; for text, only whether it is zero matters
	labels []uint16 // of images

	wanted   bool
	images   [][]uint8 // where each image goes; nil for one that is not wanted
	runs     [][]uint8 // text, once filled
	replaced int       // characters of it that were outside Vocabulary
	shuffled bool      // its windows came in no order
}

// errChanged is for a second pass that does not find what the first did.
var errChanged = errors.New("the file changed while it was being read")

func (c *catalog) parts() iter.Seq[*part] {
	return func(yield func(*part) bool) {
		for _, f := range c.files {
			for _, p := range f.parts {
				if !yield(p) {
					return
				}
			}
		}
	}
}

func (c *catalog) notef(format string, args ...any) {
	c.notes = append(c.notes, fmt.Sprintf(format, args...))
}

// adopt takes the schema of the file at path, which all files have to share.
func (c *catalog) adopt(s Schema, path string) error {
	if c.schemaFrom == "" {
		c.schema, c.schemaFrom = s, path
	}
	if s != c.schema {
		return fmt.Errorf("%s holds %s, but %s holds %s: give each data set its own folder", path, s, c.schemaFrom, c.schema)
	}
	return nil
}

// settle decides what no single file can: the classes and the test set.
func (c *catalog) settle(o Options) error {
	var train, test int
	for p := range c.parts() {
		if p.test {
			test += p.count
		} else {
			train += p.count
		}
		if len(p.labels) > 0 {
			c.schema.Classes = max(c.schema.Classes, int(slices.Max(p.labels))+1)
		}
	}
	switch {
	case train+test == 0:
		return errors.New("the files hold no samples")
	case o.Classes == 0:
	case c.schema.Kind == Text:
		return errors.New("--classes is for images, and this is text: leave it out")
	case o.Classes < c.schema.Classes:
		return fmt.Errorf("--classes is %d, but the labels go up to %d: use at least %d", o.Classes, c.schema.Classes-1, c.schema.Classes)
	default:
		c.schema.Classes = o.Classes
	}

	switch {
	case train == 0:
		for p := range c.parts() {
			p.test = false
		}
		c.holdOut = true
		c.notef("there are only test samples: training on them, with a tenth held out for testing")
	case test == 0 && !c.fixedTest:
		c.holdOut = true
		c.notef("there is no test set: a tenth of the data is held out for testing")
	}
	return nil
}

// load runs the second pass for the given lots.
func (c *catalog) load(lots []lot) (*Dataset, error) {
	var pixels int64
	for _, l := range lots {
		pixels += int64(len(l.train)+len(l.test)) * int64(c.schema.imageSize())
	}
	if pixels > maxPixels {
		return nil, fmt.Errorf("the images take %d GiB, above the limit of %d GiB: load one shard at a time", pixels>>30, maxPixels>>30)
	}
	shards := make([]Shard, len(lots))
	for i, l := range lots {
		shards[i] = Shard{Name: l.name, Train: c.reserve(l.train), Test: c.reserve(l.test)}
	}
	err := inParallel(len(c.files), func(i int) error {
		f := c.files[i]
		if !slices.ContainsFunc(f.parts, func(p *part) bool { return p.wanted }) {
			return nil
		}
		return f.blame(f.fill())
	})
	if err != nil {
		return nil, err
	}
	if c.schema.Kind == Text {
		c.collectText(lots, shards)
	}
	return &Dataset{Schema: c.schema, Shards: shards, Format: c.format, Notes: c.notes}, nil
}

// reserve marks picks as wanted and returns the samples that their images will
// be decoded into.
func (c *catalog) reserve(picks []pick) Samples {
	for _, p := range picks {
		p.part.wanted = true
	}
	if c.schema.Kind == Text || len(picks) == 0 {
		return Samples{}
	}
	size := c.schema.imageSize()
	s := Samples{Pixels: make([]uint8, len(picks)*size), Labels: make([]uint16, len(picks))}
	for i, p := range picks {
		if p.part.images == nil {
			p.part.images = make([][]uint8, p.part.count)
		}
		p.part.images[p.index] = s.Pixels[i*size:][:size]
		s.Labels[i] = p.label()
	}
	return s
}

func (c *catalog) collectText(lots []lot, shards []Shard) {
	replaced := 0
	var shuffled []string
	for i, l := range lots {
		train, test := &shards[i].Train, &shards[i].Test
		for _, p := range l.train {
			runs, tail := p.part.runs, [][]uint8(nil)
			if c.holdOut {
				runs, tail = cutTail(runs)
			}
			train.Text, test.Text = append(train.Text, runs...), append(test.Text, tail...)
			replaced += p.part.replaced
		}
		for _, p := range l.test {
			test.Text = append(test.Text, p.part.runs...)
			replaced += p.part.replaced
			if p.part.shuffled {
				shuffled = append(shuffled, p.part.owner)
			}
		}
	}
	if len(shuffled) > 0 {
		c.notef("the test windows of %s are shuffled, so their text is probably in the training set too", sampleOf(shuffled))
	}
	if replaced > 0 {
		c.notef("replaced %s outside the vocabulary by the nearest inside it, or by a space", plural(replaced, "character"))
	}
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// sampleOf lists the first few names.
func sampleOf(names []string) string {
	const shown = 3
	quoted := make([]string, min(len(names), shown))
	for i := range quoted {
		quoted[i] = fmt.Sprintf("%q", names[i])
	}
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(quoted, ", "), len(names)-shown)
	}
	return strings.Join(quoted, ", ")
}
