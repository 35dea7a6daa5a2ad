package secagg

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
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
	locked  []*lockedAnswer     // the same, for answers that came locked

	disputed  bool // see Disputed
	committed committed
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
		locked:  make([]*lockedAnswer, len(r.committee)),
	}, nil
}

// Sender returns the client that an upload names. Nothing in the upload proves
// it: compare it with the key of the connection that the upload came over.
func Sender(upload []byte) (PublicKey, error) {
	_, from, err := readUploadHeader(upload)
	return from.key, err
}

// A Stamp names one upload: its label, its client's key and its nonce. That is all that a request
// says of it, so a client that signs its stamp proves to decryptors that it did upload.
type Stamp [len(Label{}) + survivorSize]byte

func (s survivor) stamp(label Label) Stamp {
	return Stamp(slices.Concat(label[:], s.key[:], s.nonce[:]))
}

// Client returns the key of the upload's client.
func (s Stamp) Client() PublicKey { return PublicKey(s[len(Label{}):]) }

// StampOf returns the stamp of an upload.
func StampOf(upload []byte) (Stamp, error) {
	label, from, err := readUploadHeader(upload)
	return from.stamp(label), err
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
	if err := kindUpload.checkSize(upload, p.uploadSize()+p.CommitSize(s.committed.parts)); err != nil {
		return err
	}
	upload, trailer := upload[:p.uploadSize()], upload[p.uploadSize():]
	addCommitments, err := s.committed.read(trailer)
	if err := cmp.Or(err, p.validate(upload)); err != nil {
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
	addCommitments(from.key)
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

func (s *Server) check() error {
	if s == nil || s.round == nil {
		return notFrom("NewServer")
	}
	return nil
}
