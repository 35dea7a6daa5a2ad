package charter

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// A Server is a [stage.Server] whose offer, uploads, request and answers are those of a charter.
// It is safe for concurrent use.
type Server struct {
	*stage.Server
	charter *Charter
	turn    turn
	offer   []byte

	verified *verified // nil unless the charter verifies

	// adding is shared by calls of Add. Request takes it alone, and so sees the receipt of every
	// upload that is in the sum.
	adding   sync.RWMutex
	senders  sync.Map // the names of the sites whose upload is in, or on its way in
	receipts sync.Map // by secagg.PublicKey
}

// NewServer starts a sum, with the seats of the members who are present, in any order. The charter
// sets a.Committee, a.Privacy and a.Settings, but for a MaxMetrics that it leaves open. a.ModelHash must be the
// [Task.Hash] that sites will compute. A verified study goes on by [Charter.NewServerFrom].
func (c *Charter) NewServer(a stage.Attempt, seats []Seat) (*Server, error) {
	return c.NewServerFrom(Standing{}, a, seats)
}

func (c *Charter) checkAttempt(a stage.Attempt) error {
	if a.ModelHash == [32]byte{} {
		return cmp.Or(c.check(), errors.New("under a charter, an attempt needs the hash of its task"))
	}
	return c.check()
}

func (c *Charter) newServer(a stage.Attempt, seats []Seat) (*Server, error) {
	if err := c.checkGroup(a.Group); err != nil {
		return nil, err
	}
	if len(seats) < c.terms.Committee.Threshold {
		return nil, fmt.Errorf("%d of the committee's %d members are present, and the threshold is %d",
			len(seats), len(c.terms.Committee.Members), c.terms.Committee.Threshold)
	}
	a.Committee = nil
	var proofs []signed
	for _, seat := range slices.SortedFunc(slices.Values(seats), func(a, b Seat) int { return c.seats[a.Identity()] - c.seats[b.Identity()] }) {
		a.Committee, proofs = append(a.Committee, seat.key), append(proofs, seat.proof)
	}
	a.ModelHash = c.bind(a.ModelHash)
	server, err := stage.NewServer(c.fix(a))
	if err != nil {
		return nil, err
	}
	offer := append(appendSigned(kindOffer.start(nil), proofs), server.Offer()...)
	return &Server{Server: server, charter: c, turn: turn{a.Round, a.Evaluate, a.Group, a.Survey}, offer: offer}, nil
}

// fix returns a with the charter's settings, and with no bound that a site would refuse.
func (c *Charter) fix(a stage.Attempt) stage.Attempt {
	a.Ranges = maps.Clone(a.Ranges)
	for name, r := range a.Ranges {
		r.Bound = max(r.Bound, quantize.LeastSafeBound)
		a.Ranges[name] = r
	}
	room := a.MaxMetrics
	a.Settings, a.Privacy = c.terms.settings(), c.plan
	if a.MaxMetrics = cmp.Or(a.MaxMetrics, room); a.Evaluate {
		a.Bits = 0 // narrow slots may not hold all clients
	}
	return a
}

// Offer returns all that a site needs besides its task. The caller must not change it.
func (s *Server) Offer() []byte { return s.offer }

// MaxUploadSize returns the size of the largest valid upload, in bytes.
func (s *Server) MaxUploadSize() int { return prefixSize + signedSize + s.Server.MaxUploadSize() }

// AnswerSize returns the size of a member's answer, in bytes.
func (s *Server) AnswerSize() int {
	return s.Round().Params().LockedAnswerSize() + secagg.BlindingsSize(s.Parts())
}

// Add adds a site's upload to the sum, or refuses it and changes nothing. It refuses all that the
// committee would, so that no site can cost the others their round.
func (s *Server) Add(upload []byte) error {
	receipt, masked, stamp, err := cutUpload(upload)
	if err != nil {
		return err
	}
	pledge, err := pledgedIn(s.Server, masked)
	if err != nil {
		return err
	}
	name, err := s.charter.checkReceipt(s.turn, stamp, pledge, receipt)
	if err != nil {
		return err
	}
	s.adding.RLock()
	defer s.adding.RUnlock()
	if _, repeated := s.senders.LoadOrStore(name, true); repeated {
		return fmt.Errorf("the upload of %q is repeated: its first one counts", name)
	}
	if err := s.Server.Add(masked); err != nil {
		s.senders.Delete(name)
		return err
	}
	s.receipts.Store(stamp.Client(), receipt)
	s.keepPledge(stamp.Client(), pledge)
	return nil
}

// Request closes the sum to uploads, and returns the message for every member.
func (s *Server) Request() ([]byte, error) {
	s.adding.Lock()
	defer s.adding.Unlock()
	request, err := s.Server.Request()
	if err != nil {
		return nil, err
	}
	var receipts []signed
	for _, survivor := range s.Survivors() {
		stored, _ := s.receipts.Load(survivor)
		receipt, _ := stored.(signed)
		receipts = append(receipts, receipt)
	}
	return s.withPledges(append(appendSigned(append(s.turn.requestKind().start(nil), s.turn.bytes()...), receipts), request...)), nil
}
