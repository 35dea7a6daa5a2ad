package charter

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/stage"
)

// A Server is a [stage.Server] whose offer, uploads, request and answers are those of a charter.
// It is safe for concurrent use.
type Server struct {
	*stage.Server
	charter *Charter
	turn    turn
	offer   []byte

	// adding is shared by calls of Add. Request takes it alone, and so sees the receipt of every
	// upload that is in the sum.
	adding   sync.RWMutex
	senders  sync.Map // the names of the sites whose upload is in, or on its way in
	receipts sync.Map // by secagg.PublicKey
}

// NewServer starts a sum, with the seats of the members who are present, in any order. The charter
// sets a.Committee, a.Privacy and a.Settings, but for a MaxMetrics that it leaves open. a.ModelHash must be the
// [Task.Hash] that sites will compute.
func (c *Charter) NewServer(a stage.Attempt, seats []Seat) (*Server, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	if err := c.checkGroup(a.Group); err != nil {
		return nil, err
	}
	if a.ModelHash == [32]byte{} {
		return nil, errors.New("under a charter, an attempt needs the hash of its task")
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
	a.Ranges = maps.Clone(a.Ranges)
	for name, r := range a.Ranges {
		r.Bound = max(r.Bound, leastBound)
		a.Ranges[name] = r
	}
	room := a.MaxMetrics
	a.Settings, a.Privacy, a.ModelHash = c.terms.settings(), c.plan, c.bind(a.ModelHash)
	if a.MaxMetrics = cmp.Or(a.MaxMetrics, room); a.Evaluate {
		a.Bits = 0 // narrow slots may not hold all clients
	}
	server, err := stage.NewServer(a)
	if err != nil {
		return nil, err
	}
	offer := append(appendSigned(kindOffer.start(nil), proofs), server.Offer()...)
	return &Server{Server: server, charter: c, turn: turn{a.Round, a.Evaluate, a.Group}, offer: offer}, nil
}

// Offer returns all that a site needs besides its task. The caller must not change it.
func (s *Server) Offer() []byte { return s.offer }

// MaxUploadSize returns the size of the largest valid upload, in bytes.
func (s *Server) MaxUploadSize() int { return prefixSize + signedSize + s.Server.MaxUploadSize() }

// AnswerSize returns the size of a member's answer, in bytes.
func (s *Server) AnswerSize() int { return s.Round().Params().LockedAnswerSize() }

// Add adds a site's upload to the sum, or refuses it and changes nothing. It refuses all that the
// committee would, so that no site can cost the others their round.
func (s *Server) Add(upload []byte) error {
	receipt, masked, stamp, err := cutUpload(upload)
	if err != nil {
		return err
	}
	name, err := s.charter.checkReceipt(s.turn, stamp, receipt)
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
	return append(appendSigned(append(s.turn.requestKind().start(nil), s.turn.bytes()...), receipts), request...), nil
}
