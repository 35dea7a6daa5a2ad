package secagg

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

const (
	// maxAnswers bounds a decryptor's record, at one megabyte when saved.
	maxAnswers = 1 << 14
	// spareAnswers lets the rounds under way finish after Spent turns true.
	spareAnswers = 1 << 10
	// decryptorPeers remembers the key agreement with a whole cohort.
	decryptorPeers = maxClients
)

// A Decryptor helps to unmask sums, and never sees an upload. It answers one set
// of survivors for each label, since two sums that differ by one client reveal
// that client. Its key and its record of answers live and end together.
// It is safe for concurrent use.
type Decryptor struct {
	mu       sync.Mutex
	keys     keyring
	answered map[Label][sha256.Size]byte // the digest of each request
}

// NewDecryptor returns a decryptor with a fresh key.
func NewDecryptor() (*Decryptor, error) { return newDecryptor(randomBytes()) }

func newDecryptor(private [32]byte) (*Decryptor, error) {
	keys, err := newKeyring(private, decryptorPeers)
	if err != nil {
		return nil, err
	}
	return &Decryptor{keys: keys, answered: make(map[Label][sha256.Size]byte)}, nil
}

// PublicKey returns the key that names this decryptor in a committee.
func (d *Decryptor) PublicKey() PublicKey {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.keys.public
}

// Spent reports that the record, which holds 16,384 rounds, is nearly full.
// Replace the decryptor before it starts to refuse new rounds.
func (d *Decryptor) Spent() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.answered) >= maxAnswers-spareAnswers
}

// Answer returns this decryptor's part of the survivors' summed key. The same
// request gets the same answer again; any other with its label is refused.
func (d *Decryptor) Answer(q *Request) ([]byte, error) {
	_, answer, err := d.answer(q)
	return answer, err
}

func (d *Decryptor) answer(q *Request) (_ keyring, answer []byte, err error) {
	if d == nil {
		return keyring{}, nil, notFrom("NewDecryptor")
	}
	if q == nil || q.round == nil {
		return keyring{}, nil, notFrom("ParseRequest")
	}
	keys, seat, err := d.commit(q)
	if err != nil {
		return keyring{}, nil, err
	}
	p := q.round.params
	total := rns.Borrow(p.basis.Size())
	defer total.Release()
	var mu sync.Mutex // guards total
	err = inParallel(len(q.survivors), p.basis.Size(), func(from, to int) error {
		part := rns.Borrow(p.basis.Size())
		defer part.Release()
		for _, s := range q.survivors[from:to] {
			seed, err := keys.seed(pair{s.key, keys.public}, q.round.label, s.nonce)
			if err != nil {
				return err
			}
			if err := p.sharing.AddPad(part.Words, seed); err != nil {
				return err
			}
		}
		mu.Lock()
		defer mu.Unlock()
		p.basis.Add(total.Words, part.Words)
		return nil
	})
	if err != nil {
		return keyring{}, nil, err
	}
	answer = make([]byte, p.AnswerSize())
	copy(answer, slices.Concat(kindAnswer.start(nil), q.digest[:], []byte{byte(seat)}))
	p.basis.Pack(answer[answerHeaderSize:], total.Words)
	return keys, answer, nil
}

// commit binds the label to this request for good, before any work is done. It
// returns the keys that the record belongs to, and their seat in the committee.
func (d *Decryptor) commit(q *Request) (keys keyring, seat int, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.keys.private == nil {
		return keyring{}, 0, notFrom("NewDecryptor")
	}
	name, label := d.keys.public.short(), q.round.label
	earlier, known := d.answered[label]
	seat = slices.Index(q.round.committee, d.keys.public)
	switch {
	case seat < 0:
		return keyring{}, 0, fmt.Errorf("secagg: decryptor %s is not in the committee of round %x: its key changes when it restarts", name, label[:4])
	case known && earlier != q.digest:
		return keyring{}, 0, fmt.Errorf("secagg: decryptor %s already answered another survivor set for round %x, and two sums could reveal a client: start a new round", name, label[:4])
	case !known && len(d.answered) >= maxAnswers:
		return keyring{}, 0, fmt.Errorf("secagg: decryptor %s is spent after %d rounds: make a new one", name, maxAnswers)
	}
	d.answered[label] = q.digest
	return d.keys, seat, nil
}
