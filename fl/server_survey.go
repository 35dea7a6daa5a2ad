package fl

import (
	"context"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/stage"
)

func (r *run) needsSurvey(t *tally, settings stage.Settings) bool {
	a := stage.Attempt{Model: t.model.Model, Evaluate: t.evaluates(), Ranges: r.state.Ranges, Settings: settings, Privacy: r.config.plan, Commit: r.state.Verified != nil}
	return a.NeedsSurvey() && t.allHave(wire.FeatureSurvey)
}

// sumSurveyed is [run.sumSecurely] in two sums. Clients train for the first, which finds how large their
// changes are. Its survivors send those in the second, and may drop out of it as of any other.
func (r *run) sumSurveyed(ctx context.Context, t *tally, settings stage.Settings) (*attempt, stage.Result, error) {
	t.survey = true
	first, survey, err := r.sumSecurely(ctx, t, settings)
	if err != nil {
		return nil, stage.Result{}, err
	}
	r.log.Debug("survey done", "round", t.task.Round, "clients", len(first.survivors))
	before := *t.report
	t.survey, t.peaks, t.cohort, t.busy, t.places = false, survey.Peaks, first.survivors, nil, len(first.survivors)
	t.task.Surveyed, t.task.Committee, t.report.Committee = true, nil, nil
	second, result, err := r.sumSecurely(ctx, t, settings)

	dropouts := slices.Concat(before.Dropouts, t.report.Dropouts)
	t.report.Sampled, t.report.Dropouts = before.Sampled, dropouts[:min(len(dropouts), maxNamed)]
	t.report.addTraffic(before)
	return second, result, err
}

// addTraffic counts the bytes of a round's other sum too.
func (s *SumReport) addTraffic(other SumReport) {
	s.UploadBytes += other.UploadBytes
	s.DownloadBytes += other.DownloadBytes
	if s.Committee != nil && other.Committee != nil {
		s.Committee.Bytes += other.Committee.Bytes
	}
}
