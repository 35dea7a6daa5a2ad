package stage

import (
	"errors"
	"sync"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
)

// A Server sums the uploads of one attempt. It is safe for concurrent use.
type Server struct {
	plan
	offer []byte
	round *secagg.Round
	sum   *secagg.Server
	kept  quantize.Ranges // the attempt's own, if it cannot measure new ones

	// adding is shared by calls of Add. Finish takes it alone, and so sees the names of every
	// upload that is in the sum.
	adding sync.RWMutex
	mu     sync.Mutex // guards names among those that share adding
	names  quantize.MetricNames

	committed int                         // parts, or 0
	named     map[secagg.PublicKey][]byte // with commitments, each upload's names as it has them
}

// A Result is the outcome of an attempt.
type Result struct {
	quantize.Mean
	Wrong []secagg.PublicKey // decryptors whose answers were corrected
	// Private is set for a differentially private sum, whose Weight is the number of survivors.
	Private *privacy.Mean
	// Total is set for a [Query], in place of the mean.
	Total *Total
	// With [Attempt.Commit], Opening is for [Offer.Verify]. Unopened names the rotated tensors whose
	// sums it leaves out, since they have wrapped.
	Opening  []byte
	Unopened []string
}

// NewServer starts an attempt, under a label that no other attempt has.
func NewServer(a Attempt) (*Server, error) { return newServer(a, true) }

func newServer(a Attempt, notes bool) (*Server, error) {
	if len(a.Committee) == 0 {
		return nil, errors.New("the round has no decryptors")
	}
	if a.Commit && (a.Evaluate || a.Query != nil) {
		return nil, errOnlyTraining
	}
	p, err := a.plan()
	if err != nil {
		return nil, err
	}
	t := terms{evaluate: a.Evaluate, round: a.Round, run: a.Run, notes: notes, layout: p.bytes, group: a.Group}
	if err := t.check(); err != nil {
		return nil, err
	}
	if a.ModelHash == [32]byte{} {
		a.ModelHash = Hash(a.Model)
	}
	round, err := secagg.NewRound(p.params, a.Committee, t.context(a.ModelHash))
	if err != nil {
		return nil, err
	}
	s := &Server{offer: append(t.bytes(), round.Bytes()...), round: round, plan: p}
	if a.Commit {
		s.committed, s.named = p.parts(), map[secagg.PublicKey][]byte{}
		s.sum, err = secagg.NewCommittedServer(round, s.committed)
	} else {
		s.sum, err = secagg.NewServer(round)
	}
	if err != nil {
		return nil, err
	}
	if a.Evaluate {
		s.kept = a.Ranges
	}
	return s, nil
}

// Offer returns all that a client needs besides the model. The caller must not change it.
func (s *Server) Offer() []byte { return s.offer }

// Round returns the attempt's parameters and committee.
func (s *Server) Round() *secagg.Round { return s.round }

// Label returns the attempt's label.
func (s *Server) Label() secagg.Label { return s.round.Label() }

// MaxUploadSize returns the size of the largest valid upload, in bytes.
func (s *Server) MaxUploadSize() int {
	return maxNamesSize(s.maxNames()) + s.params.UploadSize() + s.params.CommitSize(s.committed)
}

// maxNames returns how many metrics an upload may name. A private one names none, nor a query's.
func (s *Server) maxNames() int {
	if s.layout == nil {
		return 0
	}
	return s.layout.MaxMetrics()
}

// AnswerSize returns the size of a decryptor's answer, in bytes.
func (s *Server) AnswerSize() int { return s.round.Params().AnswerSize() }

// Add adds a client's upload to the sum, or refuses it and changes nothing. It keeps no reference
// to upload.
func (s *Server) Add(upload []byte) error {
	names, masked, err := cutNames(upload, s.maxNames())
	if err != nil {
		return err
	}
	s.adding.RLock()
	defer s.adding.RUnlock()
	if err := s.sum.Add(masked); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.names.Add(names)
	s.keepNames(upload)
	return nil
}

// Survivors returns the clients whose uploads are in the sum.
func (s *Server) Survivors() []secagg.PublicKey { return s.sum.Survivors() }

// Request closes the attempt to uploads, and returns the message for every decryptor.
func (s *Server) Request() ([]byte, error) { return s.sum.Request() }

// AddAnswer records a decryptor's answer to the request.
func (s *Server) AddAnswer(from secagg.PublicKey, answer []byte) error {
	return s.sum.AddAnswer(from, answer)
}

// Sum unmasks the integers from which [Server.Finish] takes the mean, for those who check them. It
// fails in a compact round that rotates a tensor.
func (s *Server) Sum() ([]int32, error) {
	if s.packed() {
		return nil, errors.New("a compact sum is one of residues, and its checksums check it")
	}
	sum, _, err := s.sum.Sum()
	return sum, err
}

// Finish unmasks the sum and returns the survivors' mean. After an evaluation, the result has no
// tensors, and the ranges that the attempt was given.
func (s *Server) Finish() (Result, error) {
	s.adding.Lock()
	defer s.adding.Unlock()
	if s.query == nil && !s.packed() && s.committed == 0 {
		return s.finishStreamed()
	}
	sum, wrong, err := s.unmask()
	if err != nil {
		return Result{}, err
	}
	var result Result
	switch {
	case s.committed > 0:
		result, err = s.open(sum)
	case s.query != nil:
		result, err = s.decodeQuery(sum.integers)
	default:
		result, err = s.mean(sum, &s.names, len(s.Survivors()))
	}
	if err != nil {
		return Result{}, err
	}
	result.Wrong = wrong
	return result, nil
}

func (s *Server) unmask() (sum vector, wrong []secagg.PublicKey, err error) {
	if s.packed() {
		sum.residues, wrong, err = s.sum.SumResidues()
	} else {
		sum.integers, wrong, err = s.sum.Sum()
	}
	return sum, wrong, err
}

func (p plan) mean(sum vector, names *quantize.MetricNames, survivors int) (result Result, err error) {
	switch {
	case p.private != nil:
		mean, err := p.private.Decode(sum.integers, survivors)
		return privateResult(mean, survivors), err
	case p.packed():
		result.Mean, err = p.layout.DecodeResidues(sum.residues, names, p.params.Modulus)
	default:
		result.Mean, err = p.layout.Decode(sum.integers, names)
	}
	return result, err
}
