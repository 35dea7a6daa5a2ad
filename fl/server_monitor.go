package fl

import (
	"slices"
	"sync"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

const (
	maxListedNodes = 200
	maxHistory     = 256
)

// A monitor follows a run, to time its phases and to answer Server.Status.
type monitor struct {
	mu        sync.Mutex
	status    Status
	hub       *hub.Hub // nil before and after the run
	committee []*hub.Peer
	model     Parameters   // the last finished round's
	phases    PhaseSeconds // of the round under way
	since     time.Time    // the start of the phase under way
}

func (m *monitor) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *monitor) begin(run string, round int) {
	m.update(func() { m.status.Run, m.status.Round, m.status.Started = run, round, time.Now() })
}

func (m *monitor) describe(model Parameters) {
	m.update(func() {
		m.status.ModelBytes = modelBytes(model)
		for _, t := range model {
			m.status.ModelValues += t.Len()
		}
	})
}

// keep takes what a round has left.
func (m *monitor) keep(model Parameters, best *Best) {
	m.update(func() { m.model, m.status.Best = model, best })
}

// watch starts to follow a hub's nodes or, given nil, keeps them as they are now.
func (m *monitor) watch(h *hub.Hub) {
	m.update(func() {
		m.listNodes()
		m.hub = h
	})
}

func (m *monitor) seat(c committee) {
	m.update(func() { m.committee, m.status.Threshold = c.members, c.threshold })
}

func (m *monitor) startRound(round int) {
	m.update(func() {
		m.status.Round, m.status.Phase, m.phases, m.since = round, PhaseWait, PhaseSeconds{}, time.Now()
	})
}

// enter ends the phase under way, and starts another.
func (m *monitor) enter(phase Phase) {
	m.lap()
	m.update(func() { m.status.Phase = phase })
}

// lap books the time of the phase under way, and returns the round's times so far.
func (m *monitor) lap() PhaseSeconds {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := &m.phases
	clocks := map[Phase]*float64{PhaseWait: &p.Wait, PhaseFit: &p.Fit, PhaseUnmask: &p.Unmask, PhaseUpdate: &p.Update, PhaseEvaluate: &p.Evaluate}
	*clocks[m.status.Phase], m.since = seconds(time.Since(m.since)), time.Now()
	return m.phases
}

func (m *monitor) end(phase Phase, err error) {
	m.update(func() {
		if m.status.Phase = phase; phase == PhaseFailed {
			m.status.Error = err.Error()
		}
	})
}

func (m *monitor) record(report Report) {
	m.update(func() {
		m.status.Totals.add(report)
		if p := m.status.Privacy; p != nil && report.Epsilon != nil {
			m.status.Privacy = &PrivacyStatus{p.Plan, *report.Epsilon, p.Guarantee} // snapshots share the old one
		}
		if len(m.status.History) == maxHistory {
			m.status.History = thin(m.status.History)
		}
		m.status.History = append(m.status.History, report)
	})
}

// thin drops the report whose loss leaves the smallest gap, sparing the first, the latest
// quarter and, where it can, those with an evaluation.
func thin(history []Report) []Report {
	cost := func(i int) int {
		gap := history[i+1].Round - history[i-1].Round
		if history[i].Evaluation != nil {
			return 16 * gap
		}
		return gap
	}
	drop := 1
	for i := 2; i < len(history)*3/4; i++ {
		if cost(i) < cost(drop) {
			drop = i
		}
	}
	return slices.Delete(history, drop, drop+1)
}

func (m *monitor) snapshot() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.listNodes()
	status := m.status
	status.LeftOut = slices.Clone(status.LeftOut)
	if status.Best != nil {
		status.Best = new(*status.Best)
	}
	status.Nodes, status.Committee, status.History = slices.Clone(status.Nodes), slices.Clone(status.Committee), slices.Clone(status.History)
	return status
}

// listNodes needs m.mu.
func (m *monitor) listNodes() {
	if m.hub == nil {
		return
	}
	decryptors, clients := m.hub.Peers(wire.RoleDecryptor), m.hub.Peers(wire.RoleClient)
	m.status.Decryptors, m.status.Clients = len(decryptors), len(clients)
	nodes := append(decryptors, clients...)
	m.status.Nodes, m.status.Committee = m.describeNodes(nodes[:min(len(nodes), maxListedNodes)]), m.describeNodes(m.committee)
}

func (m *monitor) describeNodes(peers []*hub.Peer) []NodeStatus {
	nodes := make([]NodeStatus, len(peers))
	for i, p := range peers {
		p = m.hub.Current(p)
		nodes[i] = NodeStatus{Name: p.Name, Role: Role(p.Role), Connected: p.Connected(), Since: p.Since}
	}
	return nodes
}
