package checkpoint

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

const childDir = "CHECKPOINT_TEST_DIR"

// child runs the calling test again in a new process, which finds dir in its environment.
func child(t *testing.T, dir string) *exec.Cmd {
	name, _, _ := strings.Cut(t.Name(), "/")
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+name+"$", "-test.timeout=1m")
	cmd.Env = append(os.Environ(), childDir+"="+dir)
	return cmd
}

// saveUntilFailure resumes dir and prints the number of each round once it is saved.
func saveUntilFailure(dir string) error {
	f, state, err := Open(dir, true, nil)
	if err != nil {
		return err
	}
	defer f.Close()
	round := 0
	if state != nil {
		round = state.Round + 1
	}
	for ; ; round++ {
		if err := f.Save(stateOf(round), lineOf(round)); err != nil {
			return err
		}
		fmt.Println(round)
	}
}

func TestKillAtAnyMomentLosesNoSavedRound(t *testing.T) {
	if dir := os.Getenv(childDir); dir != "" {
		t.Fatal(saveUntilFailure(dir))
	}
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	for range 20 {
		cmd := child(t, dir)
		stdout, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		saved, lines := 0, bufio.NewReader(stdout)
		_, err = fmt.Fscanln(lines, &saved)
		must(t, err)
		_, _, err = Open(dir, true, nil)
		contains(t, err, "in use by another server")

		time.Sleep(time.Duration(random.IntN(5000)) * time.Microsecond)
		must(t, cmd.Process.Kill())
		for err = nil; err == nil; {
			_, err = fmt.Fscanln(lines, &saved)
		}
		_ = cmd.Wait() // reports the kill

		if _, err := os.Stat(checkpointIn(dir, saved+1)); err == nil {
			saved++ // committed, but not yet printed
		}
		if log := resumes(t, dir, saved, linesOf(upTo(saved)...)); strings.Contains(log, "WARN") {
			t.Errorf("a kill was taken for damage: %s", log)
		}
		for name := range files(t, dir) {
			if atomicfile.IsLeftover(filepath.Base(name)) {
				t.Errorf("%s was left behind", name)
			}
		}
	}
}
