package trainers

import (
	"errors"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/datasets"
)

// DataCategory is the heading of these flags in --help.
const DataCategory = "Data"

// DataFlags returns new flags for one command. The command defines --seed itself.
func DataFlags() []cli.Flag {
	return []cli.Flag{
		&cli.IntFlag{
			Name: "clients", Category: DataCategory, DefaultText: "as many as the files name, or 20",
			Usage: "divide the data among `N` clients",
		},
		&cli.StringFlag{
			Name: "partition", Category: DataCategory, DefaultText: "natural if the files name clients, or iid",
			Usage: "divide the data by `RULE`: natural, iid or dirichlet",
		},
		&cli.Float64Flag{
			Name: "alpha", Category: DataCategory, DefaultText: "0.5",
			Usage: "concentration `A` of the dirichlet partition: the smaller, the more skewed the labels",
		},
		&cli.IntFlag{
			Name: "classes", Category: DataCategory, DefaultText: "the largest label plus one",
			Usage: "count `N` classes, for images that lack the last ones",
		},
		&cli.StringFlag{
			Name: "encoding", Category: DataCategory,
			Usage: "read text that is not Unicode in the code page `NAME`, such as windows-1252",
		},
	}
}

// DataOptions returns the checked values of DataFlags and of --seed.
func DataOptions(c *cli.Context) (datasets.Options, error) {
	o := datasets.Options{
		Clients:   c.Int("clients"),
		Partition: datasets.Partition(strings.ToLower(c.String("partition"))),
		Alpha:     c.Float64("alpha"),
		Seed:      c.Uint64("seed"),
		Classes:   c.Int("classes"),
		Encoding:  c.String("encoding"),
	}
	// datasets.Options would read these zeros as "use the default".
	switch {
	case c.IsSet("clients") && o.Clients == 0:
		return o, errors.New("--clients is 0: use 1 or more")
	case c.IsSet("alpha") && o.Alpha == 0:
		return o, errors.New("--alpha is 0: use a small number, such as 0.01")
	}
	return o, o.Check()
}
