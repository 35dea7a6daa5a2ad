package fl

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/checkpoint"
	"github.com/nfsa-fl/nfsa/internal/textfile"
)

// maxAuditedHistory is the bytes of some hundred thousand rounds.
const maxAuditedHistory = 1 << 30

// An Audit is what a verified run's folder proves.
type Audit struct {
	*charter.Chain
	// Best is the round that gave best.safetensors, or nil if there is none. That it is the best is the server's word.
	Best *int
}

// AuditRun checks the chain of certificates in a run's folder, from the charter's first model to the
// folder's model. It needs only history.jsonl and model.safetensors, trusts neither, and changes nothing.
func AuditRun(dir string, c *charter.Charter) (_ Audit, err error) {
	defer contain(&err)
	chain, err := c.NewChain()
	if err != nil {
		return Audit{}, err
	}
	if err := followHistory(filepath.Join(dir, checkpoint.HistoryFile), chain); err != nil {
		return Audit{}, err
	}
	path := filepath.Join(dir, checkpoint.ModelFile)
	round, err := roundOf(path, chain)
	if err != nil {
		return Audit{}, err
	}
	if round != chain.Round {
		return Audit{}, fmt.Errorf("%s is the model after round %d, and the last certificate is of round %d: it was replaced, or the run is still going", path, round, chain.Round)
	}
	best, err := roundOf(filepath.Join(dir, checkpoint.BestFile), chain)
	if errors.Is(err, fs.ErrNotExist) {
		return Audit{Chain: chain}, nil
	}
	return Audit{chain, &best}, err
}

func roundOf(path string, chain *charter.Chain) (int, error) {
	model, err := LoadModel(path)
	if err != nil {
		return 0, err
	}
	round, err := chain.RoundOf(model)
	if err != nil {
		return 0, fmt.Errorf("%s is not certified: %w", path, err)
	}
	return round, nil
}

func followHistory(path string, chain *charter.Chain) error {
	text, err := textfile.Read(path, maxAuditedHistory)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the folder holds no run: %w", err)
	} else if err != nil {
		return err
	}
	for i, line := range strings.Split(text, "\n") {
		if strings.TrimSpace(line) == "" {
			continue
		}
		var report struct { // all else is the server's word
			Round       int
			Status      RoundStatus
			Certificate []byte
		}
		if err := json.Unmarshal([]byte(line), &report); err != nil {
			return fmt.Errorf("%s: line %d is damaged: %.200w", path, i+1, err)
		}
		if report.Status == RoundFailed && report.Certificate == nil {
			continue
		}
		if err := chain.Add(report.Round, report.Certificate); err != nil {
			return fmt.Errorf("%s: round %d is refused, because %w", path, report.Round, err)
		}
	}
	return nil
}
