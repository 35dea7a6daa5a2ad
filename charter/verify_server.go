package charter

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// SignatureSize is the length of what [Party.Certify] returns, in bytes.
const SignatureSize = signedSize

// verified is what a [Server] has under a charter that verifies.
type verified struct {
	footing footing
	task    hash
	pledges sync.Map // by secagg.PublicKey
}

// NewServerFrom is [Charter.NewServer] for a study that may be verified. a.Model is then that of from,
// which also sets its ranges or its norm. Under any other charter from has no effect.
func (c *Charter) NewServerFrom(from Standing, a stage.Attempt, seats []Seat) (*Server, error) {
	if err := c.checkAttempt(a); err != nil {
		return nil, err
	}
	if !c.Verifies() {
		return c.newServer(a, seats)
	}
	last, _, err := cutCertificate(from.Certificate)
	if err != nil {
		return nil, err
	}
	v := &verified{task: a.ModelHash}
	if v.footing, err = footingOf(last, from, a.Model); err != nil {
		return nil, err
	}
	a.ModelHash = v.footing.bind(v.task)
	s, err := c.newServer(c.attemptFrom(a, v.footing), seats)
	if err != nil {
		return nil, err
	}
	s.verified, s.offer = v, appendVerifiedOffer(from, s.offer)
	return s, nil
}

func (s *Server) keepPledge(from secagg.PublicKey, p pledged) {
	if p.parts > 0 {
		s.verified.pledges.Store(from, p.pledge)
	}
}

// withPledges makes a request bind the survivors' commitments, if they have any.
func (s *Server) withPledges(request []byte) []byte {
	if s.Parts() == 0 {
		return request
	}
	var pledges []stage.Pledge
	for _, survivor := range s.Survivors() {
		stored, _ := s.verified.pledges.Load(survivor)
		pledge, _ := stored.(stage.Pledge)
		pledges = append(pledges, pledge)
	}
	return appendVerifiedRequest(s.Parts(), pledges, request)
}

// A Claim is a server's word that a step follows from a round's sum. It gathers the members'
// signatures, and is safe for concurrent use.
type Claim struct {
	charter *Charter
	verdict verdict
	bounds  []byte
	message []byte

	mu         sync.Mutex
	signatures map[int]signed // by seat
}

// Claim returns the claim that next follows from the result of [stage.Server.Finish].
func (s *Server) Claim(sum stage.Result, next State) (*Claim, error) {
	if s.Parts() == 0 {
		return nil, errors.New("only a round's training is certified, under a charter that verifies")
	}
	request, err := s.Request()
	if err != nil {
		return nil, err
	}
	q, err := parseVerifiedRequest(request)
	if err != nil {
		return nil, err
	}
	c := &Claim{charter: s.charter, signatures: map[int]signed{}}
	if c.verdict, c.bounds, err = s.charter.after(s.verified.footing, q, sum, next); err != nil {
		return nil, err
	}
	c.message = claim{s.verified.task, request, s.offer, c.verdict.bytes(), sum.Opening}.bytes()
	return c, nil
}

// Bytes returns the message for every member. The caller must not change it.
func (c *Claim) Bytes() []byte { return c.message }

// Add takes what a member's [Party.Certify] has returned, or refuses it and changes nothing.
func (c *Claim) Add(signature []byte) error {
	if len(signature) != SignatureSize {
		return fmt.Errorf("a signature has %d bytes, not %d", len(signature), SignatureSize)
	}
	s := signed(signature)
	seat, member := c.charter.seats[s.identity()]
	if !member || !s.covers(c.charter.attests(c.verdict)) {
		return errors.New("the signature is not a member's on this step")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, repeated := c.signatures[seat]; repeated {
		return fmt.Errorf("the signature of %q is repeated", c.charter.memberName(s.identity()))
	}
	c.signatures[seat] = s
	return nil
}

// Standing returns the study's after the step, once a threshold of members have signed.
func (c *Claim) Standing() (Standing, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if needed := c.charter.terms.Committee.Threshold; len(c.signatures) < needed {
		return Standing{}, fmt.Errorf("only %s certified the step, and the threshold is %d", count(len(c.signatures), "member"), needed)
	}
	var signatures []signed
	for _, seat := range slices.Sorted(maps.Keys(c.signatures)) {
		signatures = append(signatures, c.signatures[seat])
	}
	return Standing{certificateOf(c.verdict, signatures), c.bounds}, nil
}

// MaxClaimSize returns the most bytes that a member need accept for a claim and its state together.
func (c *Charter) MaxClaimSize() int64 {
	// A value takes up to 8 bytes in the model, 24 in the memory and 48 in the sum. The rest is for
	// names and the survivors.
	return 80*int64(c.terms.Model.Values) + 256<<20 + int64(len(c.terms.Clients))<<20
}
