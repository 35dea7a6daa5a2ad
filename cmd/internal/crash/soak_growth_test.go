//go:build unix

package crash

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

// By how much a gauge's median may rise from the second quarter of a long life to the last, which is
// 75 rounds later. A process that kept a model or an upload from each round would gain about 10 MB.
const (
	megabytesSlack = 2
	filesSlack     = 4
)

// A gauge is one figure of one life, read in each round.
type gauge struct {
	name     string
	slack    float64
	readings []float64
}

var residentMemory = regexp.MustCompile(`RssAnon:\s*(\d+) kB`)

// measure reads the study's files, and on Linux the memory and the open files of each process that is spared.
func (s *soak) measure(round int) {
	note := func(name string, slack, reading float64) {
		if !slices.ContainsFunc(s.gauges, func(g *gauge) bool { return g.name == name }) {
			s.gauges = append(s.gauges, &gauge{name: name, slack: slack})
		}
		g := s.gauges[slices.IndexFunc(s.gauges, func(g *gauge) bool { return g.name == name })]
		g.readings = append(g.readings, reading)
	}
	note("files on disk", filesSlack+2*soakSites, float64(len(s.files()))) // a trainer at work has two
	for _, v := range s.services {
		if !s.spares(v, round) {
			continue
		}
		proc := fmt.Sprint("/proc/", v.now().cmd.Process.Pid)
		status, _ := os.ReadFile(proc + "/status")
		if match := residentMemory.FindSubmatch(status); match != nil {
			kib, err := strconv.ParseFloat(string(match[1]), 64)
			must(s.t, err)
			open, err := os.ReadDir(proc + "/fd")
			must(s.t, err)
			note("MB of "+v.name, megabytesSlack, kib*1024/1e6)
			note("open files of "+v.name, filesSlack, float64(len(open)))
		}
	}
}

// files lists all that is in the study's folder, which has the temporary one too.
func (s *soak) files() (names []string) {
	_ = filepath.WalkDir(s.dir, func(path string, _ fs.DirEntry, _ error) error { // files come and go meanwhile
		names = append(names, strings.TrimPrefix(path, s.dir))
		return nil
	})
	return names
}

func (s *soak) testDisk(t *testing.T) {
	holds(t, s.files, s.checkFiles, map[string]forgery[[]string]{
		"a trainer's folder":  {"is left", func(names *[]string) { *names = append(*names, "/tmp/nfsa-exec-1") }},
		"a model set aside":   {"is left", func(names *[]string) { *names = append(*names, "/run/set-aside/model.1.safetensors") }},
		"a fourth checkpoint": {"checkpoints", func(names *[]string) { *names = append(*names, "/run/checkpoints/round-000001.ckpt") }},
	})
}

func (s *soak) testGrowth(t *testing.T) {
	if !*longSoak {
		t.Skip("it takes -soak, for lives that are long enough to settle")
	}
	forgeries := map[string]forgery[[]gauge]{}
	for i, g := range s.gauges {
		perRound := 0.5 // files
		if strings.HasPrefix(g.name, "MB") {
			perRound = 0.065 // half a model
		}
		forgeries["a leak in "+g.name] = forgery[[]gauge]{g.name, func(gauges *[]gauge) {
			for round := range (*gauges)[i].readings {
				(*gauges)[i].readings[round] += perRound * float64(round)
			}
		}}
	}
	holds(t, func() (gauges []gauge) {
		for _, g := range s.gauges {
			gauges = append(gauges, gauge{g.name, g.slack, slices.Clone(g.readings)})
		}
		return gauges
	}, checkFlat, forgeries)
}

func checkFlat(gauges []gauge) (string, error) {
	summary := "the medians of each quarter:"
	for _, g := range gauges {
		var quarters [4]float64
		for i := range quarters {
			quarters[i] = median(g.readings[i*len(g.readings)/4 : (i+1)*len(g.readings)/4])
		}
		line := fmt.Sprintf("%s in %d rounds: %.1f", g.name, len(g.readings), quarters)
		if summary += "\n" + line; quarters[3]-quarters[1] > g.slack {
			return "", fmt.Errorf("%s, which grows by more than %g", line, g.slack)
		}
	}
	return summary, nil
}

// lasting matches what the guides say that a study leaves.
var lasting = regexp.MustCompile(`^(|/first|/roster|/charter|/tmp|/[\w-]+\.key|/\w+-\w+\.(client|decryptor)\.ledger(\.lock)?|` +
	`/run(|/\.lock|/model\.safetensors|/history\.jsonl|/report\.html|/resume\.toml|/checkpoints(|/begun|/round-\d+\.ckpt)|/set-aside(|/[^/]*history[^/]*)))$`)

func (s *soak) checkFiles(names []string) (string, error) {
	count := func(part string) int {
		return len(slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.Contains(name, part) }))
	}
	if stray := slices.DeleteFunc(slices.Clone(names), lasting.MatchString); len(stray) > 0 {
		return "", fmt.Errorf("this is left on disk: %q", stray)
	}
	// A resume sets aside the line of a round that was not saved.
	if kills := len(s.services[0].lives) - 1; count(".ckpt") > 3 || count("/set-aside/") > kills {
		return "", fmt.Errorf("there are %d checkpoints, and %d files set aside after %d kills", count(".ckpt"), count("/set-aside/"), kills)
	}
	for role, want := range map[fl.Role]int{fl.RoleClient: soakSites, fl.RoleDecryptor: soakDecryptors} {
		if ledgers := count("." + string(role) + ".ledger.lock"); ledgers != want {
			return "", fmt.Errorf("%d %ss have %d ledgers", want, role, ledgers)
		}
	}
	return fmt.Sprintf("%d files and folders are left, of which %d are lines of history that were set aside", len(names), count("/set-aside/")), nil
}
