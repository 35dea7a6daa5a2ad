package charter

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/nfsa-fl/nfsa/internal/address"
	"github.com/nfsa-fl/nfsa/internal/nodename"
	"github.com/nfsa-fl/nfsa/quantize"
)

const (
	widestBits = 32
	maxRounds  = math.MaxInt32
	maxClients = math.MaxUint16
	maxEntries = 4096 // of the config, or of a list
)

var (
	idPattern   = regexp.MustCompile(`^[a-z0-9]{16,64}$`)
	hashPattern = regexp.MustCompile(`^sha256:[0-9a-f]{64}$`)
	typePattern = regexp.MustCompile(`^\w+(\.\w+)?$`)
	maskedTypes = regexp.MustCompile(`^(train|evaluate)(\.|$)`)
)

// check is for terms that have their defaults.
func (t Terms) check() error {
	switch {
	case !idPattern.MatchString(t.ID):
		return fmt.Errorf("id %.80q must be 16 to 64 digits and lower-case letters", t.ID)
	case t.Rounds < 1 || t.Rounds > maxRounds:
		return fmt.Errorf("rounds is %d: use 1 to %d", t.Rounds, maxRounds)
	case t.Trains() && (!hashPattern.MatchString(t.Model.First) || !hashPattern.MatchString(t.Model.Shapes) || t.Model.Values < 1):
		return errors.New("the first model is missing or damaged: a charter needs its hashes and its number of values")
	case t.Aggregation.FixedRange != 0 && t.Aggregation.FixedRange < quantize.LeastSafeBound:
		return fmt.Errorf("fixed-range is %g, under which an upload may count for nothing: use %.1g or more", t.Aggregation.FixedRange, quantize.LeastSafeBound)
	case max(len(t.Config), len(t.FreeConfig), len(t.ClearReplies), len(t.SummedReplies), len(t.Plan.Buffers), len(t.Plan.Options)) > maxEntries:
		return fmt.Errorf("the config, or a list, has more than %d entries", maxEntries)
	}
	if t.Aggregation.Narrow && !t.MayNarrow() {
		return errors.New("aggregation.narrow lets the model's type decide the bits, so it cannot go with bits, fixed-range, compact, a privacy budget or verify: leave it out")
	}
	if t.Privacy == nil && t.Aggregation.Compact {
		if err := t.settings().CheckExact(); err != nil {
			return err
		}
	}
	for _, check := range []func() error{t.checkRoster, t.checkSurvivors, t.checkCommittee, t.Server.check, t.checkConfig, t.checkReplies, t.checkQueries, t.checkPlan, t.checkVerify, t.checkGroups} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (t Terms) checkRoster() error {
	if len(t.Clients) == 0 || len(t.Clients) > maxClients {
		return fmt.Errorf("the roster lists %d clients: use 2 to %d", len(t.Clients), maxClients)
	}
	names := map[Key]string{}
	for _, listed := range []map[string]Key{t.Clients, t.Decryptors} {
		for _, name := range slices.Sorted(maps.Keys(listed)) {
			if err := nodename.CheckWord(name); err != nil {
				return err
			}
			key := listed[name]
			if other, _ := t.keyOf(name); other != key {
				return fmt.Errorf("%q is listed with two different keys", name)
			}
			if other, taken := names[key]; taken && other != name {
				return fmt.Errorf("%q has the same key as %q", name, other)
			}
			names[key] = name
		}
	}
	return nil
}

func (t Terms) checkSurvivors() error {
	switch corrupt := *t.CorruptClients; {
	case corrupt < 0 || corrupt > maxClients:
		return fmt.Errorf("corrupt-clients is %d: use 0 or more, and fewer than there are clients", corrupt)
	case t.MinSurvivors < corrupt+leastHonest:
		return fmt.Errorf("min-survivors is %d and corrupt-clients is %d, which leaves fewer than %d honest clients in a sum: raise min-survivors to %d, or lower corrupt-clients",
			t.MinSurvivors, corrupt, leastHonest, corrupt+leastHonest)
	case t.MinSurvivors > len(t.Clients):
		return fmt.Errorf("the roster lists %s, and a sum needs %d, of whom %d may be corrupt: add clients, or lower min-survivors or corrupt-clients",
			count(len(t.Clients), "client"), t.MinSurvivors, corrupt)
	}
	return nil
}

func (t Terms) checkCommittee() error {
	members := t.Committee.Members
	if err := t.settings().CheckFor(len(members), t.cohort()); err != nil {
		return err
	}
	for seat, name := range members {
		if _, listed := t.keyOf(name); !listed {
			return fmt.Errorf("the committee has %.140q, who is not on the roster", name)
		}
		if slices.Contains(members[:seat], name) {
			return fmt.Errorf("the committee has %q twice", name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(t.Decryptors)) {
		if !slices.Contains(members, name) {
			return fmt.Errorf("decryptor %q is not on the committee, and nobody stands in for a member: seat it, or take it off the roster", name)
		}
	}
	return nil
}

func (a Address) check() error {
	if a == (Address{}) {
		return nil
	}
	if a.URL == "" {
		return errors.New("the server has a certificate, but no URL")
	}
	u, err := address.Parse(a.URL)
	switch {
	case err != nil:
		return err
	case u.Scheme != "wss" && (a.Certificate != "" || !address.IsLoopback(u.Hostname())):
		return fmt.Errorf("server %q does not use TLS, so anyone could pose as it: start its URL with wss://", a.URL)
	case a.Certificate != "" && !hashPattern.MatchString(a.Certificate):
		return fmt.Errorf(`the server's certificate is %.80q: give "sha256:" and 64 lower-case hexadecimal digits`, a.Certificate)
	}
	return nil
}

func (t Terms) checkConfig() error {
	for _, key := range slices.Sorted(maps.Keys(t.Config)) {
		valid := false
		switch value := t.Config[key].(type) {
		case bool, int64:
			valid = true
		case string:
			valid = utf8.ValidString(value)
		case float64:
			valid = finite(value)
		}
		if !valid || !utf8.ValidString(key) {
			return fmt.Errorf("config value %.80q must be true or false, UTF-8 text or a finite number", key)
		}
		if slices.Contains(t.FreeConfig, key) {
			return fmt.Errorf("config value %.80q is both fixed and in free-config: keep one", key)
		}
	}
	return nil
}

func (t Terms) checkReplies() error {
	for _, kind := range t.ClearReplies {
		if maskedTypes.MatchString(kind) {
			return fmt.Errorf("clear-replies has %.80q, but training and evaluation are always masked", kind)
		}
		if !typePattern.MatchString(kind) {
			return fmt.Errorf(`clear-replies has %.80q: give a type of message, such as "query" or "query.columns"`, kind)
		}
	}
	return nil
}

func (t Terms) checkPlan() error {
	p := t.Plan
	for _, size := range []int{p.ClientsPerRound, p.EvaluateClients} {
		if size != 0 && (size < t.MinSurvivors || size > len(t.Clients)) {
			return fmt.Errorf("a cohort of %d is not between min-survivors, %d, and the roster's %d clients", size, t.MinSurvivors, len(t.Clients))
		}
	}
	if p.EvaluateEvery < 0 {
		return fmt.Errorf("evaluate-every is %d: use 1 or more", p.EvaluateEvery)
	}
	for name, value := range p.Options {
		if !finite(value) {
			return fmt.Errorf("the strategy's option %.80q must be finite", name)
		}
	}
	return nil
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }
