//go:build unix

package crash

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// With trainerWord, a folder and a site's number as its arguments, this program is that site's --exec trainer.
const trainerWord = "soak-trainer"

// gradientSize is that of every value in a site's sum of gradients, whose norm is then just under siteExamples.
const gradientSize = 256

// signs returns a site's change of each value in a round, in units of gradientSize.
func signs(site, round int) []float64 {
	dice, change := rand.New(rand.NewPCG(uint64(site), uint64(round))), make([]float64, soakValues)
	for i := range change {
		change[i] = float64(2*dice.IntN(2) - 1)
	}
	return change
}

func trainerCommand(t *testing.T, journal string, site int) string {
	self, err := os.Executable()
	must(t, err)
	return fmt.Sprintf("GORACE=atexit_sleep_ms=0 '%s' %s '%s' %d", self, trainerWord, journal, site)
}

// beTrainerIfAsked does not return in a process of trainerCommand.
func beTrainerIfAsked() {
	if len(os.Args) != 4 || os.Args[1] != trainerWord {
		return
	}
	site, err := strconv.Atoi(os.Args[3])
	for requests := json.NewDecoder(os.Stdin); err == nil; {
		var r trainerRequest
		if err = requests.Decode(&r); err == nil {
			err = r.perform(os.Args[2], site)
		}
	}
	if !errors.Is(err, io.EOF) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

type trainerRequest struct {
	ID, Round           int
	Task, Input, Output string
}

// givenModel is where a trainer keeps the model that it was given in a round.
func givenModel(journal string, site, round int) string {
	return filepath.Join(journal, fmt.Sprint(siteName(site), ".", round))
}

func (r trainerRequest) perform(journal string, site int) error {
	output := []tensor.Tensor{tensor.Zeros("metric/loss", tensor.Float32, []int{1})}
	if r.Task == "clip-examples" {
		// A link is whole or not there, whenever the kill comes. It fails for a round that is trained twice.
		if err := os.Link(r.Input, givenModel(journal, site, r.Round)); err != nil {
			return err
		}
		gradient := signs(site, r.Round)
		for i := range gradient {
			gradient[i] *= -gradientSize
		}
		output = append(output, tensor.New("gradient/w", []int{soakRows, soakColumns}, gradient),
			tensor.New("norms", []int{siteExamples}, slices.Repeat([]float32{1}, siteExamples)))
	}
	pieces, err := tensor.Encode(output, nil)
	if err != nil {
		return err
	}
	if err := os.WriteFile(r.Output, slices.Concat(pieces...), 0o666); err != nil { // tensor.Save would wait for the disk
		return err
	}
	_, err = fmt.Printf("{\"nfsa-reply\":%d}\n", r.ID)
	return err
}
