package fl

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/checkpoint"
	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/internal/attendance"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A run with a privacy budget has a version of its own, so that no earlier release resumes it without
// noise. So has a compact run, with a budget or without, whose ranges and carried errors it would misread.
const stateVersion, privateStateVersion, compactStateVersion = 1, 2, 3

// runState is what a checkpoint holds besides tensors and the history.
type runState struct {
	Version     int               `json:"version"`
	ID          string            `json:"id"`
	Seed        uint64            `json:"seed"`
	Aggregation string            `json:"aggregation"`
	Strategy    string            `json:"strategy"`
	Config      Config            `json:"config"`
	Ranges      quantize.Ranges   `json:"ranges"`
	Charter     string            `json:"charter,omitempty"` // its id
	Privacy     *privateState     `json:"privacy,omitempty"`
	Compact     *compactState     `json:"compact,omitempty"`
	Tracer      *stage.Tracer     `json:"tracer,omitempty"` // set in a run with groups
	Verified    *charter.Standing `json:"verified,omitempty"`
	Best        *bestState        `json:"best,omitempty"`
	Attendance  attendance.Roll   `json:"attendance,omitempty"`
	// Changed is [edition.Edition.Changed], so that a resumed run sends no frozen tensor again.
	Changed []int `json:"changed,omitempty"`

	// Threshold is the highest so far, and Separate says that separate decryptors have served.
	// The committee does not fall back from either.
	Threshold int  `json:"threshold"`
	Separate  bool `json:"separate_decryptors"`

	// The nodes connected at the end of the round, which a resumed run gives time to come back.
	Clients    int `json:"clients"`
	Decryptors int `json:"decryptors"`
}

// openRun starts a run, or takes it up from its folder. The caller must close it.
func openRun(config ServerConfig, monitor *monitor) (_ *run, err error) {
	r := &run{config: config, log: config.Logger, monitor: monitor, stepper: config.newStepper(), strikes: stage.Strikes{}, warned: map[[2]string]bool{}, state: runState{
		Version:     stateVersion,
		ID:          strings.ToLower(rand.Text()[:16]),
		Seed:        config.Seed,
		Aggregation: config.Aggregation.name(),
		Strategy:    config.strategyName(),
		Config:      config.Config,
	}}
	defer func() {
		if err != nil {
			err = errors.Join(err, r.close())
		}
	}()
	defer contain(&err)

	if config.Charter != nil {
		terms := config.Charter.Terms()
		r.state.Charter, r.seats = terms.ID, terms.Committee
	}
	if config.Charter.Verifies() {
		r.state.Verified = new(charter.Standing)
	}
	if config.plan != nil {
		r.state.Version, r.state.Privacy = privateStateVersion, &privateState{Budget: config.plan.Budget}
	}
	if config.compact() {
		r.state.Version, r.state.Compact = compactStateVersion, new(compactState)
	}
	if config.groups() != 0 {
		r.state.Version, r.state.Tracer = groupsStateVersion, new(stage.Tracer)
	}
	if config.goal != nil {
		r.state.Best = new(*config.goal)
	}
	var saved *checkpoint.State
	if config.Dir != "" {
		if r.folder, saved, err = checkpoint.Open(config.Dir, config.Resume, r.log); err != nil {
			return nil, err
		}
	}
	switch {
	case saved != nil:
		if err := r.restore(saved); err != nil {
			return nil, fmt.Errorf("cannot resume %s: %w", config.Dir, err)
		}
		r.log.Info("resuming", "after_round", r.round)
	case config.Parameters != nil:
		if err := r.begin(config.Parameters); err != nil {
			return nil, err
		}
	case config.Charter != nil:
		return nil, errNoModel
	}
	monitor.begin(r.state.ID, r.round)
	return r, nil
}

// begin takes the first model, and saves it so that a resumed run starts from the same one.
func (r *run) begin(model Parameters) error {
	if err := r.config.checkBuffers(model); err != nil {
		return err
	}
	r.warnOfNaN(model)
	r.monitor.describe(model)
	return r.commit(0, edition.New(model, 0, nil, r.config.compact()), nil)
}

func (r *run) restore(saved *checkpoint.State) error {
	var state runState
	if err := json.Unmarshal(saved.Run, &state); err != nil {
		return fmt.Errorf("its checkpoint's settings: %w", err)
	}
	switch {
	case state.Version < stateVersion || state.Version > groupsStateVersion:
		return fmt.Errorf("its checkpoint's settings have version %d, and this release reads up to %d: upgrade nfsa", state.Version, groupsStateVersion)
	case state.Seed != r.state.Seed:
		return fmt.Errorf("it was started with seed %d, not %d", state.Seed, r.state.Seed)
	case state.Aggregation != r.state.Aggregation:
		return fmt.Errorf("it was started with aggregation %q, not %q", state.Aggregation, r.state.Aggregation)
	case state.Strategy != r.state.Strategy:
		return fmt.Errorf("it was started with strategy %q, not %q", state.Strategy, r.state.Strategy)
	}
	if err := cmp.Or(state.checkStudy(r.state), state.checkGroups(r.state), state.checkVerified(r.state), state.checkPrivacy(saved.Round, r.config.plan)); err != nil {
		return err
	}
	if state.Privacy != nil {
		state.Privacy.Budget = r.config.plan.Budget
	}
	if r.config.playsOnce() {
		r.begun = r.folder.Begun(saved.Round)
	}
	if r.config.Parameters != nil {
		if _, err := tensor.Match(r.config.Parameters, saved.Model); err != nil {
			return fmt.Errorf("it was started with another model: %w", err)
		}
	}
	if err := r.config.checkBuffers(saved.Model); err != nil {
		return err
	}
	if err := r.stepper.restore(saved.Model, clone(saved.Strategy), state.Compact != nil); err != nil {
		return err
	}
	if r.restoreCompact(&state); r.state.Verified == nil { // an amendment may end the verifying
		state.Verified = nil
	}
	// A new learning rate may be meant, but it may as well be a flag that was left out.
	if changes := state.Config.changesTo(r.config.Config); len(changes) > 0 {
		r.log.Warn("the trainers' config differs from that of the saved rounds", "changes", strings.Join(changes, ", "))
	}
	state.Config = r.config.Config
	r.round, r.model, r.state = saved.Round, edition.New(saved.Model, saved.Round, state.Changed, r.config.compact()), state
	if err := r.restoreBest(); err != nil {
		return err
	}
	r.monitor.describe(saved.Model)
	r.monitor.keep(saved.Model, r.best())
	r.showAbsentees()
	if err := r.readmit(); err != nil {
		return err
	}

	return r.folder.History(func(line []byte) error {
		var report Report
		if json.Unmarshal(line, &report) == nil { // the folder has already reported a damaged history
			r.monitor.record(report)
		}
		return nil
	})
}

// commit saves a finished round, and only then makes it the run's last. Round 0 has no report.
func (r *run) commit(round int, model *edition.Edition, report *Report) (err error) {
	if r.folder != nil {
		saved := checkpoint.State{Round: round, Model: model.Model, Strategy: r.stepper.memory(), Best: report != nil && report.Best}
		r.state.Changed = model.Changed
		var line []byte
		if report != nil {
			r.state.Clients, r.state.Decryptors = r.connected(RoleClient), r.connected(RoleDecryptor)
			if line, err = json.Marshal(report); err != nil {
				return err
			}
		}
		if saved.Run, err = json.Marshal(r.state); err != nil {
			return err
		}
		if err := r.folder.Save(saved, line); err != nil {
			return err
		}
	}
	r.round, r.model = round, model
	r.monitor.keep(model.Model, r.best())
	return nil
}

func (r *run) close() error {
	if r.folder == nil {
		return nil
	}
	return r.folder.Close()
}
