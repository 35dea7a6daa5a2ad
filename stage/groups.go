package stage

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/secagg"
)

// A GroupSum is a [Server], or a type that embeds one and wraps its messages.
type GroupSum interface {
	Offer() []byte
	MaxUploadSize() int
	AnswerSize() int
	Add(upload []byte) error
	Request() ([]byte, error)
	base() *Server
}

func (s *Server) base() *Server { return s }

// Groups is one attempt whose cohort is dealt into disjoint groups, each with a sum and a label of
// its own. A client is known by a name that outlasts its connections. It is safe for concurrent use.
//
// Send each client its [Groups.Offer], which it treats as any other, and [Groups.Add] the uploads.
// Decryptors answer the one [Groups.Request] with [Pins.AnswerGroups]. Then call [Groups.Finish] and
// give its outcomes to a [Tracer], even if the attempt has failed. docs/spec/groups.md has the rules.
type Groups struct {
	groups  []*group
	groupOf map[string]*group

	// adding is shared by calls of Add. The other methods take it alone.
	adding  sync.RWMutex
	senders sync.Map // the name behind each secagg.PublicKey that is in a sum, or on its way in
	sent    sync.Map // the same names
	request []byte
}

type group struct {
	sum     GroupSum
	clients []string
	asked   bool
	answers int
	refusal error // of the first member that gave it no usable answer
}

// NewGroups deals a cohort into groups, from secret randomness, and starts their sums. If it is too
// small for so many of a.MinSurvivors, it makes as many as fit. It sets a.Clients and a.Group.
func NewGroups(a Attempt, cohort []string, groups int) (*Groups, error) {
	return NewGroupsOf(a, cohort, groups, func(a Attempt) (GroupSum, error) { return NewServer(a) })
}

// NewGroupsOf is [NewGroups] for a caller that starts each group's sum itself, as a charter does.
func NewGroupsOf(a Attempt, cohort []string, groups int, start func(Attempt) (GroupSum, error)) (*Groups, error) {
	if err := cmp.Or(a.Check(), a.checkGrouped(a.Privacy != nil)); err != nil {
		return nil, err
	}
	if a.Query != nil || len(a.Only) > 0 {
		return nil, errors.New("only training and evaluation can be dealt into groups")
	}
	dealt, err := deal(cohort, groups, cmp.Or(a.MinSurvivors, DefaultMinSurvivors))
	if err != nil {
		return nil, err
	}
	if a.ModelHash == [32]byte{} {
		a.ModelHash = Hash(a.Model)
	}
	// All groups have one layout. It freezes nothing, or one client could have a tensor thawed.
	a.Clients, a.Freeze = len(dealt[0]), false
	g := &Groups{groupOf: make(map[string]*group, len(cohort))}
	for i, clients := range dealt {
		a.Group = i + 1
		sum, err := start(a)
		if err != nil {
			return nil, err
		}
		g.groups = append(g.groups, &group{sum: sum, clients: clients})
		for _, name := range clients {
			g.groupOf[name] = g.groups[i]
		}
	}
	return g, nil
}

// Offer returns all that a client needs besides the model, or nil if it is not in the cohort. The
// caller must not change it.
func (g *Groups) Offer(client string) []byte {
	if own := g.groupOf[client]; own != nil {
		return own.sum.Offer()
	}
	return nil
}

// Label returns the first group's, which no other attempt has.
func (g *Groups) Label() secagg.Label { return g.groups[0].sum.base().Label() }

// MaxUploadSize returns the size of the largest valid upload, in bytes.
func (g *Groups) MaxUploadSize() int { return g.groups[0].sum.MaxUploadSize() }

// MaxAnswerSize returns the size of the largest valid answer, in bytes.
func (g *Groups) MaxAnswerSize() int {
	return bundleHeaderSize + len(g.groups)*(fieldHeaderSize+1+max(g.groups[0].sum.AnswerSize(), maxRefusal))
}

// Add adds an upload to its client's group, or refuses it and changes nothing. The caller vouches
// that it came from that client, and that sender is the key which it names: see [Sender].
func (g *Groups) Add(client string, sender secagg.PublicKey, upload []byte) (err error) {
	own := g.groupOf[client]
	if own == nil {
		return fmt.Errorf("%.140q is not in the cohort", client)
	}
	g.adding.RLock()
	defer g.adding.RUnlock()
	if g.request != nil {
		return fmt.Errorf("the upload is late: %w", secagg.ErrClosed)
	}
	if _, repeated := g.sent.LoadOrStore(client, true); repeated {
		return errors.New("the upload is repeated: its client's first one counts")
	}
	if _, taken := g.senders.LoadOrStore(sender, client); taken { // the committee would refuse one of the two groups
		err = errors.New("the upload is under the key of another client")
	} else if err = own.sum.Add(upload); err != nil {
		g.senders.Delete(sender)
	}
	if err != nil {
		g.sent.Delete(client)
	}
	return err
}

// Survivors returns the keys of the clients whose uploads are in each group's sum.
func (g *Groups) Survivors() [][]secagg.PublicKey {
	keys := make([][]secagg.PublicKey, len(g.groups))
	for i, each := range g.groups {
		keys[i] = each.sum.base().Survivors()
	}
	return keys
}

// Request closes the attempt to uploads, and returns the message for every decryptor. It leaves out
// groups with too few survivors. If that is all, it fails with [secagg.ErrTooFewSurvivors].
func (g *Groups) Request() ([]byte, error) {
	g.adding.Lock()
	defer g.adding.Unlock()
	if g.request != nil {
		return slices.Clone(g.request), nil
	}
	parts, asked := make([][]byte, len(g.groups)), false
	for i, each := range g.groups {
		part, err := each.sum.Request()
		if err != nil && !errors.Is(err, secagg.ErrTooFewSurvivors) {
			return nil, err
		}
		parts[i], each.asked, asked = part, err == nil, asked || err == nil
	}
	if !asked {
		return nil, fmt.Errorf("%w: no group has the %d that a sum needs", secagg.ErrTooFewSurvivors, g.groups[0].config().MinSurvivors)
	}
	g.request = bundleRequest.join(parts)
	return slices.Clone(g.request), nil
}

func (g *group) config() secagg.Config { return g.sum.base().params.Config() }

// AddAnswer records a decryptor's answer for each group that it has one for. It fails only if it
// has none.
func (g *Groups) AddAnswer(from secagg.PublicKey, answer []byte) error {
	parts, err := bundleAnswer.split(answer)
	if err != nil {
		return err
	}
	if len(parts) != len(g.groups) {
		return fmt.Errorf("the answer is for %d groups, and the request for %d", len(parts), len(g.groups))
	}
	g.adding.Lock()
	defer g.adding.Unlock()
	var first error
	taken := false
	for i, each := range g.groups {
		if !each.asked {
			continue
		}
		inner, err := openAnswer(parts[i])
		if err == nil {
			err = each.sum.base().AddAnswer(from, inner)
		}
		if err != nil {
			first, each.refusal = cmp.Or(first, err), cmp.Or(each.refusal, err)
			continue
		}
		each.answers, taken = each.answers+1, true
	}
	if taken {
		return nil
	}
	return cmp.Or(first, errors.New("the committee has not been asked"))
}

// Group returns the number, from 1, of the group that the offer is for, or 0 if the round has one
// sum. In a group's sum every client has the weight 1, and sends no count of its examples.
func (o *Offer) Group() int { return o.terms.group }

// weigh leaves a weight that is not positive to be refused: a client without examples hides nobody.
func (o *Offer) weigh(examples float64) float64 {
	if o.terms.group != 0 && examples > 0 {
		return 1
	}
	return examples
}

func (o *Offer) checkGroup(t terms) error {
	if t.group != 0 && (o.layout == nil || o.layout.Compact() || o.layout.Frozen() != nil) {
		return errors.New("the offer is a group's, which cannot be private, compact or a query's, nor freeze a tensor")
	}
	return nil
}
