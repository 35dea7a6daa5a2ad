package fl

// A Strategy turns the clients' weighted mean into the next global model. It needs nothing but
// the mean, so it works under secure aggregation. Package fedavg has the usual ones.
//
// A Strategy may also be [Stateful] or a [Configurer].
type Strategy interface {
	// Name identifies the strategy in reports and checkpoints.
	Name() string
	// Step returns the next values of the tensors in global, given their mean after local
	// training. It sees only trainable tensors: buffers (see [ServerConfig]) and integer tensors
	// take the mean as it is. It may change and return mean, but must not change global.
	// It is not called for a round that failed, and an error ends the run.
	Step(round int, global, mean Parameters) (Parameters, error)
}

// Stateful is a Strategy whose state goes into checkpoints.
type Stateful interface {
	// State returns what Restore needs. The server neither changes nor keeps it.
	State() Parameters
	// Restore is called before the first Step of a resumed run. It may keep state.
	Restore(state Parameters) error
}

// A Configurer is a Strategy that has something to tell trainers.
type Configurer interface {
	// Configure may change config, a copy of the server's, before a round's clients fit.
	Configure(round int, config Config)
}

// An UpdateStrategy needs each client's update, which secure aggregation hides, so the only
// places that take one are [Plain], and [NFSA] with Groups. There an update is a group's mean, and its
// NumExamples the number of its clients. Package robust has the usual ones.
type UpdateStrategy interface {
	// Name identifies the strategy in reports and checkpoints.
	Name() string
	// Combine returns the model that stands in for the weighted mean. The updates come in the
	// order of their clients' names, with finite tensors in the model's order, and are
	// Combine's to change. An error fails the round. Where clients leave tensors out, it is called
	// for each group of tensors that the same majority shares.
	Combine(updates []Update) (Parameters, error)
}
