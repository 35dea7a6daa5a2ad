package datasets

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
)

const holdOutShare = 10 // one sample in this many

// A lot is the plan of a shard.
type lot struct {
	name        string
	train, test []pick
}

// A pick is one image of a part, or all of a part's text.
type pick struct {
	part  *part
	index int
}

func (p pick) label() uint16 { return p.part.labels[p.index] }

func (c *catalog) divide(o Options) ([]lot, error) {
	owners := c.byOwner()
	hasOwners := owners[0].name != ""
	switch {
	case o.Partition == Natural && !hasOwners:
		return nil, fmt.Errorf("--partition natural needs files that name their clients, and %s names none: use iid or dirichlet", c.format)
	case o.Partition == Natural, o.Partition == "" && hasOwners:
		return group(owners, o.Clients)
	case c.schema.Kind == Text:
		return nil, errors.New("--partition iid and dirichlet are for images: text keeps its own clients, which --clients can group")
	}

	var pool lot
	for _, owner := range owners {
		pool.add(owner)
	}
	n := cmp.Or(o.Clients, min(defaultClients, len(pool.train)))
	if n > len(pool.train) {
		return nil, fmt.Errorf("--clients is %d, but there are only %s", n, plural(len(pool.train), "training image"))
	}
	lots := numberedLots(n)
	random := rand.New(rand.NewPCG(o.Seed, 0))
	shuffle(random, pool.train)
	shuffle(random, pool.test)
	if o.Partition == Dirichlet {
		dealSkewed(lots, pool, cmp.Or(o.Alpha, defaultAlpha), random)
		return lots, nil
	}
	for i := range lots {
		from, to := float64(i)/float64(n), float64(i+1)/float64(n)
		lots[i].add(pool.between(from, to))
	}
	return lots, nil
}

// byOwner returns a lot for each owner of training samples, in order of name.
// There is at least one.
func (c *catalog) byOwner() []lot {
	all := make(map[string]*lot)
	var repeated []string
	for p := range c.parts() {
		if all[p.owner] == nil {
			all[p.owner] = &lot{name: p.owner}
		}
		picks := &all[p.owner].train
		if p.test {
			picks = &all[p.owner].test
		}
		if p.owner != "" && len(*picks) > 0 && p.count > 0 {
			repeated = append(repeated, p.owner)
		}
		n := p.count
		if c.schema.Kind == Text {
			n = min(n, 1)
		}
		*picks = slices.Grow(*picks, n)
		for i := range n {
			*picks = append(*picks, pick{p, i})
		}
	}

	var owners, testOnly []lot
	var empty []string
	for _, name := range slices.Sorted(maps.Keys(all)) {
		switch l := *all[name]; {
		case len(l.train) > 0:
			if c.holdOut && c.schema.Kind == Images {
				l.holdOut()
			}
			owners = append(owners, l)
		case len(l.test) > 0:
			testOnly = append(testOnly, l)
		default:
			empty = append(empty, name)
		}
	}
	for i, l := range testOnly {
		owners[i%len(owners)].add(l)
	}

	if slices.Sort(repeated); len(repeated) > 0 {
		c.notef("joined the samples of clients that appear more than once (is a file a copy?): %s", sampleOf(slices.Compact(repeated)))
	}
	if len(testOnly) > 0 {
		c.notef("dealt the samples of %s with only test data to the others", plural(len(testOnly), "client"))
	}
	if len(empty) > 0 {
		c.notef("left out %s with no samples: %s", plural(len(empty), "client"), sampleOf(empty))
	}
	return owners
}

func (l *lot) add(other lot) {
	l.train, l.test = append(l.train, other.train...), append(l.test, other.test...)
}

// between returns the picks between two fractions of the lot's length.
func (l lot) between(from, to float64) lot {
	cut := func(picks []pick) []pick {
		n := float64(len(picks))
		return picks[int(math.Round(from*n)):int(math.Round(to*n))]
	}
	return lot{train: cut(l.train), test: cut(l.test)}
}

// holdOut moves a tenth of the images to the test set. It draws them at random,
// because files are often sorted by label, but always the same ones.
func (l *lot) holdOut() {
	shuffle(rand.New(rand.NewPCG(uint64(len(l.train)), 1)), l.train)
	keep := len(l.train) - (len(l.train)+holdOutShare/2)/holdOutShare
	l.train, l.test = l.train[:keep:keep], l.train[keep:]
}

// group deals whole owners into n lots.
func group(owners []lot, n int) ([]lot, error) {
	if n == 0 || n == len(owners) {
		return owners, nil
	}
	if n > len(owners) {
		return nil, fmt.Errorf("--clients is %d, but the files name only %s: use fewer, or --partition iid for images", n, plural(len(owners), "client"))
	}
	lots := numberedLots(n)
	for i, owner := range owners {
		lots[i%n].add(owner)
	}
	return lots, nil
}

func numberedLots(n int) []lot {
	lots := make([]lot, n)
	for i := range lots {
		lots[i].name = numbered("client", i, n)
	}
	return lots
}

// numbered pads i so that n such names sort in order.
func numbered(prefix string, i, n int) string {
	return fmt.Sprintf("%s-%0*d", prefix, len(strconv.Itoa(n-1)), i)
}

func shuffle(random *rand.Rand, picks []pick) {
	random.Shuffle(len(picks), func(i, j int) { picks[i], picks[j] = picks[j], picks[i] })
}
