package secagg

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/secagg/tlss"
)

// A Server adds up one round. Its memory is that of one or two uploads, plus 48
// bytes for each survivor. It is safe for concurrent use, and a call that fails
// changes nothing.
type Server struct {
	round *Round

	mu      sync.Mutex
	total   total
	nonces  map[PublicKey]nonce // of the survivors
	request []byte              // set once the round is closed
	digest  [sha256.Size]byte   // of the request
	answers [][]uint64          // by seat; nil until that decryptor answers
}

// NewServer returns a server with an empty sum.
func NewServer(r *Round) (*Server, error) {
	if err := r.check(); err != nil {
		return nil, err
	}
	return &Server{
		round:   r,
		total:   newTotal(r.params),
		nonces:  make(map[PublicKey]nonce),
		answers: make([][]uint64, len(r.committee)),
	}, nil
}

// Sender returns the client that an upload names. Nothing in the upload proves
// it: compare it with the key of the connection that the upload came over.
func Sender(upload []byte) (PublicKey, error) {
	_, from, err := readUploadHeader(upload)
	return from.key, err
}

func readUploadHeader(upload []byte) (Label, survivor, error) {
	in, err := kindUpload.open(upload, uploadHeaderSize)
	if err != nil {
		return Label{}, survivor{}, err
	}
	label := Label(in.bytes(len(Label{})))
	from := survivor{PublicKey(in.bytes(keyBytes)), nonce(in.bytes(nonceSize))}
	if err := from.key.Check(); err != nil {
		return Label{}, survivor{}, fmt.Errorf("secagg: upload: %w", err)
	}
	return label, from, nil
}

// Add checks a whole upload, and then adds it. It takes one from each client, up
// to the size of the cohort, and keeps no reference to it.
func (s *Server) Add(upload []byte) error {
	if err := s.check(); err != nil {
		return err
	}
	p := s.round.params
	label, from, err := readUploadHeader(upload)
	if err != nil {
		return err
	}
	if label != s.round.label {
		return fmt.Errorf("secagg: upload has label %x, and this round's is %x: it was made for another round or attempt", label[:4], s.round.label[:4])
	}
	if err := kindUpload.checkSize(upload, p.uploadSize()); err != nil {
		return err
	}
	if err := p.validate(upload); err != nil {
		return fmt.Errorf("secagg: upload of client %s: %w", from.key.short(), err)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	_, repeated := s.nonces[from.key]
	switch {
	case s.request != nil:
		return fmt.Errorf("secagg: upload of client %s is late: %w", from.key.short(), ErrClosed)
	case repeated:
		return fmt.Errorf("secagg: upload of client %s is repeated: its first one counts", from.key.short())
	case len(s.nonces) == p.Clients:
		return fmt.Errorf("secagg: upload of client %s is one more than the cohort of %d", from.key.short(), p.Clients)
	}
	s.total.add(upload)
	s.nonces[from.key] = from.nonce
	return nil
}

// Survivors returns the clients whose uploads were added, in ascending order.
func (s *Server) Survivors() []PublicKey {
	s.mu.Lock()
	defer s.mu.Unlock()
	return keysOf(sortSurvivors(s.nonces))
}

// Request closes the round to uploads, and returns the message for the
// committee: the same bytes for every decryptor, every time. With too few
// survivors it fails with [ErrTooFewSurvivors], and the round stays open.
func (s *Server) Request() ([]byte, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.request == nil {
		if err := s.round.params.checkSurvivors(len(s.nonces)); err != nil {
			return nil, err
		}
		s.request = encodeRequest(s.round, sortSurvivors(s.nonces))
		s.digest = sha256.Sum256(s.request)
	}
	return slices.Clone(s.request), nil
}

// AddAnswer takes the answer of one decryptor, once. The caller vouches for from.
func (s *Server) AddAnswer(from PublicKey, answer []byte) error {
	if err := s.check(); err != nil {
		return err
	}
	p := s.round.params
	seat := slices.Index(s.round.committee, from)
	if seat < 0 {
		return fmt.Errorf("secagg: answer from %s, which is not in the committee", from.short())
	}
	in, err := kindAnswer.open(answer, answerHeaderSize)
	if err != nil {
		return err
	}
	if err := kindAnswer.checkSize(answer, p.AnswerSize()); err != nil {
		return err
	}
	digest, claimed := [sha256.Size]byte(in.bytes(sha256.Size)), in.number(1)
	pad := make([]uint64, p.basis.Size())
	inRange := p.basis.Unpack(pad, in)

	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.request == nil || digest != s.digest:
		return fmt.Errorf("secagg: answer of decryptor %s is not to this round's request", from.short())
	case claimed != seat:
		return fmt.Errorf("secagg: answer from decryptor %s, in seat %d, was made by the one in seat %d", from.short(), seat, claimed)
	case !inRange:
		return fmt.Errorf("secagg: answer of decryptor %s: %w", from.short(), errOutOfRange)
	case s.answers[seat] != nil:
		return fmt.Errorf("secagg: answer of decryptor %s is repeated: its first one counts", from.short())
	}
	s.answers[seat] = pad
	return nil
}

// Sum returns the exact sum of the survivors' values, and the decryptors whose
// answers it had to correct. After [ErrTooFewAnswers] or [ErrCorrupt], it may be
// called again once more answers are in.
//
// With no spare answer, the checks catch faults, but not an answer crafted to
// pass them. Wait for spare answers where decryptors might cheat.
func (s *Server) Sum() (sum []int32, wrong []PublicKey, err error) {
	if err := s.check(); err != nil {
		return nil, nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	r, p := s.round, s.round.params
	answers := 0
	for _, pad := range s.answers {
		if pad != nil {
			answers++
		}
	}
	if answers < p.Threshold {
		return nil, nil, fmt.Errorf("secagg: %w: %d of the %d decryptors, and the threshold is %d", ErrTooFewAnswers, answers, p.Decryptors, p.Threshold)
	}
	key, seats, err := p.sharing.Reconstruct(s.answers, s.total.loadCorrections(), func(key []uint64) bool {
		return s.total.unmask(nil, key, r.maskInput, 0, 1) == nil
	})
	if err == nil {
		sum = make([]int32, p.Length)
		err = inParallel(p.grid().blocks(), p.grid().residuesPerBlock(), func(from, to int) error {
			return s.total.unmask(sum, key, r.maskInput, from, to)
		})
	}
	if errors.Is(err, tlss.ErrInconsistent) || errors.Is(err, ErrCorrupt) {
		err = fmt.Errorf("secagg: %w (%d answers, threshold %d)", ErrCorrupt, answers, p.Threshold)
	}
	if err != nil {
		return nil, nil, err
	}
	for _, seat := range seats {
		wrong = append(wrong, r.committee[seat])
	}
	return sum, wrong, nil
}

func (s *Server) check() error {
	if s == nil || s.round == nil {
		return notFrom("NewServer")
	}
	return nil
}
