package host

import (
	"context"
	"path/filepath"
	"time"

	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/fl"
)

const (
	bestFile    = "best.safetensors"
	reportFile  = "report.html"
	reportEvery = 10 * time.Second
)

// keepReport refreshes the report, so that even a killed server leaves a recent one.
func (h Host) keepReport(ctx context.Context, server *fl.Server) {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	for reported := -1; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if s := server.Status(); s.Totals.Rounds != reported && h.writeReport(s) {
			reported = s.Totals.Rounds
		}
	}
}

func (h Host) writeReport(s fl.Status) bool {
	err := display.WriteReport(filepath.Join(h.Config.Dir, reportFile), s)
	if err != nil {
		h.Config.Logger.Warn("could not write the report", "error", err)
	}
	return err == nil
}
