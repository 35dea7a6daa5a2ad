package server

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
)

// resumeFile keeps a run's flags in its folder. Without it, a flag that was forgotten on --resume
// would silently change the training, or let anyone join.
const resumeFile = "resume.toml"

// keptFlags leaves out --insecure and --readmit, which must be said each time.
func keptFlags(c *cli.Context) settings.Values {
	return settings.Given(c, "out", "resume", "insecure", "readmit")
}

func keepFlags(kept settings.Values, dir string) error {
	return kept.Save(filepath.Join(dir, resumeFile), "The flags of this run. With --resume, they stand in for those that you leave out.")
}

// wasServed reports whether a server has ever had dir as its folder.
func wasServed(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, resumeFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// holdsRun reports whether a server would refuse dir for a new run.
func holdsRun(dir string) bool {
	checkpoints, _ := fs.Glob(os.DirFS(dir), "checkpoints/*.ckpt")
	return len(checkpoints) > 0
}

// restoreFlags fills in the flags that a resumed run lacks, and returns them.
func restoreFlags(c *cli.Context) (restored []string, err error) {
	dir := c.String("out")
	if !c.Bool("resume") || dir == "" || !wasServed(dir) {
		return nil, nil
	}
	before := keptFlags(c)
	if err := settings.ApplyFile(c, filepath.Join(dir, resumeFile)); err != nil {
		return nil, err
	}
	after := keptFlags(c)
	for _, name := range slices.Sorted(maps.Keys(after)) {
		if !reflect.DeepEqual(before[name], after[name]) {
			restored = append(restored, "--"+name)
		}
	}
	return restored, nil
}

// ResumeLine returns the command that goes on with the run that args have started, which is in dir.
func ResumeLine(c *cli.Context, args []string, dir string) string {
	words := slices.Clone(args)
	if !c.IsSet("out") {
		words = append(words, "--out", dir)
	}
	if !c.Bool("resume") {
		words = append(words, "--resume")
	}
	return command.Line(words)
}
