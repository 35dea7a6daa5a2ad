package datasets

import (
	"embed"
	"fmt"
	"slices"
)

// Load reads the data in dir and divides it among clients. Equal files and
// options give equal shards, in the same order.
func Load(dir string, o Options) (*Dataset, error) {
	c, lots, err := prepare(dir, o)
	if err != nil {
		return nil, err
	}
	return c.load(lots)
}

// LoadShard returns a dataset of one shard, the one that [Load] returns at
// index k, and holds no other's pixels or text in memory. Its schema is that of
// the whole folder.
func LoadShard(dir string, k int, o Options) (*Dataset, error) {
	c, lots, err := prepare(dir, o)
	if err != nil {
		return nil, err
	}
	if k < 0 || k >= len(lots) {
		return nil, fmt.Errorf("--shard is %d, but %s has %s: use 0 to %d", k, dir, plural(len(lots), "shard"), len(lots)-1)
	}
	return c.load(lots[k : k+1])
}

// LoadWhole returns everything in dir as one shard, for a client whose own
// data it is.
func LoadWhole(dir string, o Options) (*Dataset, error) {
	if o.Clients > 1 || o.Partition == IID || o.Partition == Dirichlet {
		return nil, fmt.Errorf("--clients and --partition divide %s into shards: choose one with --shard, or leave them out to use it all", dir)
	}
	o.Clients = 1
	return Load(dir, o)
}

// ReadSchema returns the schema that [Load] would, without keeping any pixels
// or text.
func ReadSchema(dir string, o Options) (Schema, error) {
	d, err := Describe(dir, o)
	if err != nil {
		return Schema{}, err
	}
	return d.Schema, nil
}

// Describe is [ReadSchema] for a program that shows the format and the notes
// too. The dataset has no shards, and so no notes on dividing the data.
func Describe(dir string, o Options) (*Dataset, error) {
	c, err := survey(dir, o)
	if err != nil {
		return nil, err
	}
	return &Dataset{Schema: c.schema, Format: c.format, Notes: c.notes}, nil
}

//go:embed digits/*.gz
var digits embed.FS

// Digits returns 5,000 of MNIST's handwritten digits, which are built in: 4,000
// to train on and 1,000 to test. They are by Yann LeCun and Corinna Cortes,
// under CC BY-SA 3.0.
func Digits(o Options) (*Dataset, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	c, err := surveyIDX([]entry{
		{fsys: digits, path: "digits/train-images-idx3-ubyte.gz"},
		{fsys: digits, path: "digits/train-labels-idx1-ubyte.gz"},
		{fsys: digits, path: "digits/test-images-idx3-ubyte.gz", test: true},
		{fsys: digits, path: "digits/test-labels-idx1-ubyte.gz", test: true},
	}, codePage{})
	if err != nil {
		return nil, err
	}
	c.format = "embedded digits"
	if err := c.settle(o); err != nil {
		return nil, err
	}
	lots, err := c.divide(o)
	if err != nil {
		return nil, err
	}
	return c.load(lots)
}

func prepare(dir string, o Options) (*catalog, []lot, error) {
	c, err := survey(dir, o)
	if err != nil {
		return nil, nil, err
	}
	lots, err := c.divide(o)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", dir, err)
	}
	return c, lots, nil
}

func survey(dir string, o Options) (*catalog, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	page, err := findCodePage(o.Encoding)
	if err != nil {
		return nil, err
	}
	found, err := find(dir)
	if err != nil {
		return nil, err
	}
	c, err := found.format.survey(found.entries, page)
	if err != nil {
		return nil, err
	}
	c.format = found.format.name
	c.notes = slices.Concat(found.notes(dir), c.notes)
	if err := c.settle(o); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return c, nil
}
