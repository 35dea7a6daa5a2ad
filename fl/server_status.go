package fl

import (
	"time"

	"github.com/nfsa-fl/nfsa/privacy"
)

// A Phase is what a server is doing.
type Phase string

// The phases of a round, in order, and then the three ways in which a run ends.
const (
	PhaseWait     Phase = "wait"
	PhaseFit      Phase = "fit"
	PhaseUnmask   Phase = "unmask"
	PhaseUpdate   Phase = "update"
	PhaseEvaluate Phase = "evaluate"
	PhaseDone     Phase = "done"
	PhaseFailed   Phase = "failed"
	PhaseStopped  Phase = "stopped"
)

// Status is a snapshot of a server. Its size has a limit, whatever the number of nodes or rounds.
type Status struct {
	Run         string    `json:"run"` // a random name that lasts across resumes
	Started     time.Time `json:"started"`
	Aggregation string    `json:"aggregation"` // "nfsa" or "none"
	Strategy    string    `json:"strategy"`
	ModelValues int       `json:"model_values"`
	ModelBytes  int64     `json:"model_bytes"`

	Charter *CharterStatus `json:"charter,omitempty"` // nil in a run without one
	Privacy *PrivacyStatus `json:"privacy,omitempty"` // likewise
	Groups  *GroupsStatus  `json:"groups,omitempty"`  // likewise

	Phase  Phase  `json:"phase"`
	Error  string `json:"error,omitempty"` // why the run failed
	Round  int    `json:"round"`           // the one under way, or the last
	Rounds int    `json:"rounds"`
	// EndedEarly says why a run that is done has not played all its rounds.
	EndedEarly string `json:"ended_early,omitempty"`
	Best       *Best  `json:"best,omitempty"` // nil in a run that keeps none
	// LeftOut has up to 20 clients that are habitually too slow for [ServerConfig.Enough]: they count
	// at most half as often as the average client, and not by chance. The model is biased against them.
	LeftOut []Attendance `json:"left_out,omitempty"`

	// Clients and Decryptors count the connected nodes, and Nodes lists up to 200 of them,
	// decryptors first. Once the run is over they describe its last moment.
	Clients    int          `json:"clients"`
	Decryptors int          `json:"decryptors"`
	Nodes      []NodeStatus `json:"nodes"`
	Committee  []NodeStatus `json:"committee"` // the latest one
	Threshold  int          `json:"threshold"`

	Totals Totals `json:"totals"`
	// History has up to 256 rounds in order: the latest are all there, and older ones are thinned
	// out. Its reports are shared, so do not change them.
	History []Report `json:"history"`
}

// CharterStatus describes the charter of a run.
type CharterStatus struct {
	Fingerprint string `json:"fingerprint"`
	Guarantee   string `json:"guarantee"`
}

// PrivacyStatus describes the budget of a run.
type PrivacyStatus struct {
	privacy.Plan
	Spent     float64 `json:"spent"` // the latest [Report.Epsilon]
	Guarantee string  `json:"guarantee"`
}

// NodeStatus describes one node.
type NodeStatus struct {
	Name      string    `json:"name"`
	Role      Role      `json:"role"`
	Connected bool      `json:"connected"`
	Since     time.Time `json:"since"` // when it last connected
}

// Totals adds up every finished round, those before a resume too. Counts and bytes are those of
// training, except EvaluationBytes, which is all the traffic of evaluations.
type Totals struct {
	Rounds          int          `json:"rounds"`
	Failed          int          `json:"failed"`
	Uploads         int          `json:"uploads"`
	Dropouts        int          `json:"dropouts"`
	Late            int          `json:"late,omitempty"`
	Limited         int          `json:"limited"`
	Skipped         int          `json:"skipped,omitempty"`
	Groups          GroupTotals  `json:"groups,omitzero"`
	UploadBytes     int64        `json:"upload_bytes"`
	DownloadBytes   int64        `json:"download_bytes"`
	DecryptorBytes  int64        `json:"decryptor_bytes"`
	EvaluationBytes int64        `json:"evaluation_bytes"`
	Seconds         float64      `json:"seconds"`
	Phases          PhaseSeconds `json:"phases"`
}

func (t *Totals) add(r Report) {
	t.Rounds++
	if r.Status == RoundFailed {
		t.Failed++
	}
	t.Uploads += r.Clients
	t.Dropouts += r.Sampled - r.Clients - r.Late
	t.Late += r.Late
	t.Limited += r.Limited
	t.Skipped += r.Skipped
	t.Groups.add(r.Groups)
	t.UploadBytes += r.UploadBytes
	t.DownloadBytes += r.DownloadBytes
	if r.Committee != nil {
		t.DecryptorBytes += r.Committee.Bytes
	}
	if e := r.Evaluation; e != nil {
		t.EvaluationBytes += e.UploadBytes + e.DownloadBytes
		if e.Committee != nil {
			t.EvaluationBytes += e.Committee.Bytes
		}
	}
	t.Seconds += r.Seconds
	t.Phases.Wait += r.Phases.Wait
	t.Phases.Fit += r.Phases.Fit
	t.Phases.Unmask += r.Phases.Unmask
	t.Phases.Update += r.Phases.Update
	t.Phases.Evaluate += r.Phases.Evaluate
}
