package display

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/nfsa-fl/nfsa/fl"
)

var phases = []fl.Phase{
	fl.PhaseWait, fl.PhaseFit, fl.PhaseUnmask, fl.PhaseUpdate, fl.PhaseEvaluate,
	fl.PhaseDone, fl.PhaseFailed, fl.PhaseStopped,
}

func metricsHandler(status func() fl.Status) http.Handler {
	registry := prometheus.NewRegistry()
	liveHeap := collectors.GoRuntimeMetricsRule{Matcher: regexp.MustCompile("^/gc/heap/live:bytes$")}
	registry.MustRegister(
		collector(status),
		collectors.NewGoCollector(collectors.WithGoCollectorRuntimeMetrics(liveHeap)),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

// A collector reads every metric from one snapshot. No label holds a node's name, so the number of
// series does not grow with the cohort.
type collector func() fl.Status

// Describe sends nothing, which tells the registry that the set of metrics changes during a run.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	s, out := c(), sink(metrics)
	out.send("run_info", "Always 1; the labels describe the run.", 1, "run", s.Run, "aggregation", s.Aggregation, "strategy", s.Strategy)
	out.send("round", "The round under way, or the last.", float64(s.Round))
	out.send("rounds_planned", "The number of rounds that the run is to have.", float64(s.Rounds))
	out.send("model_bytes", "The size of the model.", float64(s.ModelBytes))
	for _, phase := range phases {
		active := 0.0
		if phase == s.Phase {
			active = 1
		}
		out.send("phase", "1 for what the server is doing, and 0 for the rest.", active, "phase", string(phase))
	}
	for role, n := range map[fl.Role]int{fl.RoleClient: s.Clients, fl.RoleDecryptor: s.Decryptors} {
		out.send("nodes", "Connected nodes.", float64(n), "role", string(role))
	}
	out.send("committee_size", "Members of the latest committee.", float64(len(s.Committee)))
	out.send("committee_connected", "Members of the latest committee that are connected.", float64(connected(s.Committee)))
	out.send("committee_threshold", "Answers needed to unmask a sum.", float64(s.Threshold))

	if p := s.Privacy; p != nil {
		out.send("privacy_epsilon_spent", "What the run has spent, for a client that was in every sum.", p.Spent, "unit", string(p.Unit))
		out.send("privacy_epsilon_budget", "The most that the run may spend.", p.Epsilon, "unit", string(p.Unit))
		out.send("privacy_delta", "The delta at which epsilon is counted.", p.Delta)
		out.send("privacy_noise_multiplier", "The deviation of a training sum's noise, in clipping norms.", p.Multiplier)
		if r, ok := latestNoised(s.History); ok {
			out.send("privacy_clip_norm", "The clipping norm of the latest sum.", r.Clip)
			out.send("privacy_noise_deviation", "The deviation of the noise in each value of the latest mean.", r.Noise)
		}
	}

	out.sendGroups(s)

	t := s.Totals
	for status, n := range map[string]int{string(fl.RoundOK): t.Rounds - t.Failed, string(fl.RoundFailed): t.Failed} {
		out.send("rounds_total", "Finished rounds.", float64(n), "status", status)
	}
	out.send("uploads_total", "Training uploads that were added.", float64(t.Uploads))
	out.send("dropouts_total", "Clients that were asked to train and gave nothing usable.", float64(t.Dropouts))
	out.send("late_total", "Clients that were told to stop training, since enough others had uploaded.", float64(t.Late))
	out.send("limited_total", "Uploads whose client lowered its weight to fit a bound.", float64(t.Limited))
	out.send("skipped_total", "Tensors that kept their values for a round, since its sum had no mean of them.", float64(t.Skipped))
	traffic := map[string]int64{"upload": t.UploadBytes, "download": t.DownloadBytes, "decryptor": t.DecryptorBytes, "evaluation": t.EvaluationBytes}
	for kind, n := range traffic {
		out.send("traffic_bytes_total", "Bytes moved for each part of training, and for evaluation.", float64(n), "kind", kind)
	}
	for i, seconds := range phaseSeconds(t.Phases) {
		out.send("phase_seconds_total", "Time spent in each phase.", seconds, "phase", string(phases[i]))
	}

	if len(s.History) > 0 {
		last := s.History[len(s.History)-1]
		out.send("last_round_seconds", "The duration of the last finished round.", last.Seconds)
		out.send("last_round_timestamp_seconds", "When the last round finished, in Unix time.", float64(last.Time.Unix()))
	}
	for _, task := range tasks {
		_, latest := task.latest(s.History)
		for name, value := range latest {
			out.send("metric", "The clients' latest weighted mean of a metric.", value, "task", task.name, "name", name)
		}
	}
}

type sink chan<- prometheus.Metric

// send takes labels as pairs of a name and a value. A name that ends in _total is a counter's.
func (s sink) send(name, help string, value float64, labels ...string) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	constant := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		constant[labels[i]] = strings.ToValidUTF8(labels[i+1], "\ufffd")
	}
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc("nfsa_"+name, help, nil, constant), kind, value)
}
