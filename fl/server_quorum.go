package fl

import (
	"context"
	"fmt"
	"time"
)

const (
	// A run that was not told whom to expect starts when no node has joined for settleQuiet, or
	// after settleLimit.
	settleQuiet = 2 * time.Second
	settleLimit = 30 * time.Second
	// returnGrace is the time for nodes to come back to a resumed run: twice their longest pause.
	returnGrace   = 2 * longPause
	maxRetryPause = 10 * time.Minute
	// waitNotice is the least time between two notes of what a run waits for.
	waitNotice = 2 * time.Second
)

func (r *run) connected(role Role) int { return r.hub.Count(string(role)) }

// gather waits for the nodes with which the run starts, or goes on.
func (r *run) gather(ctx context.Context) error {
	resumed, clients := r.round > 0, r.config.firstCohort()
	if resumed {
		r.awaitReturn(ctx, min(returnGrace, r.config.JoinTimeout))
		clients = max(r.config.MinClients, r.config.needed(0))
	}
	if err := r.awaitQuorum(ctx, clients, r.config.JoinTimeout); err != nil {
		return fmt.Errorf("the run cannot start: %w", err)
	}
	nodes := func() int { return r.connected(RoleClient) + r.connected(RoleDecryptor) }
	for start := time.Now(); !resumed && !r.complete() && time.Since(start) < settleLimit; {
		before := nodes()
		if !r.hub.Await(ctx, settleQuiet, func() bool { return nodes() > before }) {
			break
		}
	}
	return ctx.Err()
}

// complete reports whether every node that the run is known to expect has joined.
func (r *run) complete() bool {
	rule, roster, decryptors := r.config.Aggregation.committee(), r.config.Roster, r.connected(RoleDecryptor)
	if roster != nil {
		return (r.config.MinClients > 0 || r.connected(RoleClient) == roster.count(RoleClient)) &&
			(rule == nil || decryptors >= min(rule.size, roster.count(RoleDecryptor)))
	}
	return r.config.MinClients > 0 && (rule == nil || decryptors >= rule.size || decryptors == 0 && rule.threshold > 0)
}

// awaitReturn gives the nodes of the last saved round time to connect again, so that a resumed
// run samples from the same clients.
func (r *run) awaitReturn(ctx context.Context, patience time.Duration) {
	r.hub.Await(ctx, patience, func() bool {
		return r.connected(RoleClient) >= r.state.Clients && r.connected(RoleDecryptor) >= r.state.Decryptors
	})
}

// pause gives the cause of a failed round time to pass. A trainer that fails at once would
// otherwise use up the run's failures in milliseconds.
func (r *run) pause(ctx context.Context) {
	if r.failures == 0 || r.config.RetryPause < 0 {
		return
	}
	pause := r.config.RetryPause
	for range min(r.failures-1, 32) {
		pause = max(pause, min(3*pause, maxRetryPause))
	}
	r.log.Info("pausing after a failed round", "for", pause)
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	}
}

// awaitQuorum waits for a number of clients and for a committee.
func (r *run) awaitQuorum(ctx context.Context, clients int, patience time.Duration) error {
	shortage, told := r.shortage(clients), ""
	for end := time.Now().Add(patience); shortage != nil && ctx.Err() == nil && time.Now().Before(end); shortage = r.shortage(clients) {
		if shortage.Error() != told {
			told = shortage.Error()
			r.log.Info("waiting for nodes", "reason", shortage)
		}
		r.hub.Await(ctx, min(waitNotice, time.Until(end)), func() bool { return r.shortage(clients) == nil })
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case shortage != nil && patience > 0:
		return fmt.Errorf("after a wait of %v, %w", patience, shortage)
	}
	return shortage
}

func (r *run) shortage(clients int) error {
	if connected := r.connected(RoleClient); connected < clients {
		return fmt.Errorf("it needs %s, and has %d", count(clients, "client"), connected)
	}
	if r.config.Charter != nil {
		_, err := r.members()
		return err
	}
	if rule := r.config.Aggregation.committee(); rule != nil {
		role, threshold := r.committeePool(rule)
		return shortCommittee(role, r.connected(role), threshold)
	}
	return nil
}
