package fl

import "time"

// historyVersion is the version of the lines of history.jsonl.
const historyVersion = 1

// A RoundStatus says how a round ended.
type RoundStatus string

// The ways in which a round ends.
const (
	RoundOK     RoundStatus = "ok"
	RoundFailed RoundStatus = "failed" // the model stayed as it was
)

// A Report describes one round. As JSON it is a line of history.jsonl.
type Report struct {
	Version int          `json:"version"`
	Round   int          `json:"round"`
	Status  RoundStatus  `json:"status"`
	Time    time.Time    `json:"time"` // when the round ended
	Seconds float64      `json:"seconds"`
	Phases  PhaseSeconds `json:"phases"`

	// SumReport describes the round's training.
	SumReport

	// Evaluation describes the test of the round's new model, if there was one. Loss and
	// Accuracy repeat its metrics of those names.
	Evaluation *SumReport `json:"evaluation,omitempty"`
	Loss       *float64   `json:"loss,omitempty"`
	Accuracy   *float64   `json:"accuracy,omitempty"`
	// Best marks a model that is the best so far. See [ServerConfig.Best].
	Best bool `json:"best,omitempty"`

	// Epsilon is what the run has spent of its privacy budget so far, for a client that was in every sum.
	Epsilon *float64 `json:"epsilon,omitempty"`

	// Certificate is the committee's, for the step of a verified run. See [AuditRun].
	Certificate []byte `json:"certificate,omitempty"`
}

// PhaseSeconds divides a round's time among its phases.
type PhaseSeconds struct {
	Wait     float64 `json:"wait"`     // for enough nodes to be connected
	Fit      float64 `json:"fit"`      // sending the model, training, masking and adding uploads
	Unmask   float64 `json:"unmask"`   // asking the committee, and computing the mean
	Update   float64 `json:"update"`   // the strategy's step, and its certificate
	Evaluate float64 `json:"evaluate"` // all of the evaluation
}

// A SumReport describes one sum over a cohort, in training or in evaluation.
type SumReport struct {
	Error    string    `json:"error,omitempty"`    // why there is no sum
	Sampled  int       `json:"sampled"`            // the size of the cohort
	Clients  int       `json:"clients"`            // the survivors: those whose upload was added
	Dropouts []Dropout `json:"dropouts,omitempty"` // the first 20 of those that failed, by name
	Limited  int       `json:"limited"`            // survivors who lowered their weight to fit a bound
	// Late counts the clients of the cohort that were told to stop, since enough others had uploaded.
	// Busy counts those that were not sampled, since they had yet to stop. LeftOut names 20 of both.
	Late    int      `json:"late,omitempty"`
	Busy    int      `json:"busy,omitempty"`
	LeftOut []string `json:"left_out,omitempty"`
	// Coarse names up to 20 tensors whose mean change was so far below its bound that it has
	// less than two good digits.
	Coarse []string `json:"coarse,omitempty"`
	// Skipped counts the tensors that kept their values, since the sum had no mean of them. Wrapped
	// names up to 20 whose compact sum outgrew its range, Drowned those whose compact mean was mostly
	// rounding noise, and Thawed those that a client changed while sums left them out as frozen.
	Skipped int      `json:"skipped,omitempty"`
	Wrapped []string `json:"wrapped,omitempty"`
	Drowned []string `json:"drowned,omitempty"`
	Thawed  []string `json:"thawed,omitempty"`
	// PartialTensors names up to 20 tensors that some or all survivors do not share.
	PartialTensors []string `json:"partial_tensors,omitempty"`

	// Under a privacy budget, Clip is the round's clipping norm, and Noise the deviation of the
	// noise in each value of the mean.
	Clip  float64 `json:"clip,omitempty"`
	Noise float64 `json:"noise,omitempty"`
	// Central marks an evaluation by [ServerConfig.Evaluator], which is no sum.
	Central bool `json:"central,omitempty"`

	NumExamples    int64    `json:"num_examples"` // 0 under a privacy budget, where no client tells
	Metrics        Metrics  `json:"metrics,omitempty"`
	PartialMetrics []string `json:"partial_metrics,omitempty"` // those of Metrics that some survivors have no value for
	OmittedMetrics []string `json:"omitted_metrics,omitempty"` // those that too few have a value for, or that found no room

	UploadBytes   int64   `json:"upload_bytes"`           // from all survivors together
	DownloadBytes int64   `json:"download_bytes"`         // to the whole cohort
	MaskSeconds   float64 `json:"mask_seconds,omitempty"` // the survivors' median time to quantize and mask, unless they did so as they sent

	Label     string           `json:"label,omitempty"` // of the secure attempt, in hexadecimal
	Committee *CommitteeReport `json:"committee,omitempty"`
	// Groups is set if the cohort was dealt into groups. Label is then the first one's, NumExamples
	// is 0, and each metric is the median over those that passed.
	Groups *GroupsReport `json:"groups,omitempty"`
}

// A Dropout is a node that was asked and gave nothing usable.
type Dropout struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

// A CommitteeReport describes the decryptors' part in one sum.
type CommitteeReport struct {
	Size       int       `json:"size"`
	Threshold  int       `json:"threshold"`
	Answers    int       `json:"answers"`
	Signatures int       `json:"signatures,omitempty"` // on the step of a verified run
	Dropouts   []Dropout `json:"dropouts,omitempty"`
	Corrected  []string  `json:"corrected,omitempty"` // members whose share was wrong, by their fault or a client's
	Bytes      int64     `json:"bytes"`               // to and from all members together
}
