package datasets

import (
	"errors"
	"fmt"
)

// Partition says how samples are divided among clients.
type Partition string

// The partitions. The zero value is Natural where the files name their
// clients, and IID otherwise.
const (
	Natural   Partition = "natural"   // a LEAF user, a text file or a site stays whole
	IID       Partition = "iid"       // images are shuffled and dealt evenly
	Dirichlet Partition = "dirichlet" // each class is shared out in Dirichlet(Alpha) proportions
)

const (
	defaultClients = 20
	defaultAlpha   = 0.5
	minAlpha       = 1e-3
	maxAlpha       = 1e6
)

// Options say how to read and divide data. The zero value is a good default.
// Processes that load different shards of one folder must use equal Options.
type Options struct {
	// Clients is the number of shards. Zero means one for each client that the
	// files name, or 20 under IID and Dirichlet. Under Natural, a smaller number
	// puts several of the files' clients into each shard.
	Clients int
	// Partition says how samples are divided.
	Partition Partition
	// Alpha is Dirichlet's concentration: the smaller, the fewer classes each
	// client has. Zero means 0.5.
	Alpha float64
	// Seed fixes the IID and Dirichlet partitions. It has no effect on which
	// samples are held out for testing.
	Seed uint64
	// Classes is the number of classes, for images that lack the last ones.
	// Zero means the largest label plus one.
	Classes int
	// Encoding names the code page, such as "windows-1252", of files that are
	// not Unicode. Without it they are refused.
	Encoding string
}

// Check reports a setting that is wrong whatever the data.
func (o Options) Check() error {
	switch {
	case o.Clients < 0 || o.Clients > maxClients:
		return fmt.Errorf("--clients is %d: use 1 to %d", o.Clients, maxClients)
	case o.Classes < 0 || o.Classes > maxClasses:
		return fmt.Errorf("--classes is %d: use 1 to %d", o.Classes, maxClasses)
	case o.Partition != "" && o.Partition != Natural && o.Partition != IID && o.Partition != Dirichlet:
		return fmt.Errorf("--partition is %q: use natural, iid or dirichlet", o.Partition)
	case o.Alpha != 0 && !(o.Alpha >= minAlpha && o.Alpha <= maxAlpha):
		return fmt.Errorf("--alpha is %g: use %g to %.0f", o.Alpha, minAlpha, maxAlpha)
	case o.Alpha != 0 && o.Partition != Dirichlet:
		return errors.New("--alpha has no effect without --partition dirichlet: add that, or leave it out")
	}
	_, err := findCodePage(o.Encoding)
	return err
}
