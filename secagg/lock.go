package secagg

import (
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
	"github.com/nfsa-fl/nfsa/secagg/tlss"
)

// A lock's secret is 288 bits: six residues modulo the largest prime below 2^48.
const (
	lockPrime    = 1<<48 - 59
	lockLength   = 6
	lockRowSize  = lockLength * 48 / 8
	lockOverhead = chacha20poly1305.Overhead
)

var lockBasis = rns.Basis{Primes: []kernel.Modulus{lockPrime}, Length: lockLength}

// lockNonce need not be random: a lock's key encrypts one text for each number of committed parts.
func lockNonce(parts int) []byte {
	nonce := make([]byte, chacha20poly1305.NonceSize)
	binary.LittleEndian.PutUint32(nonce, uint32(parts))
	return nonce
}

// A lockedAnswer is what the server holds of an answer until it can open it.
type lockedAnswer struct {
	corrections []uint64 // of its own lock
	pads        []uint64 // a row for each seat's lock
	sealed      []byte
}

// LockedAnswerSize returns the exact size of an answer from [Decryptor.AnswerLocked], in bytes.
func (p *Params) LockedAnswerSize() int {
	return p.AnswerSize() + (p.corrections()+p.Decryptors)*lockRowSize + lockOverhead
}

// AnswerLocked is [Decryptor.Answer] for a server that may cheat: it can read the answer only once
// a threshold of decryptors have answered the very same request in this way. So a server that
// shows decryptors different survivors opens at most one sum, even together with
// [Config.Withstands] of them. The other decryptors must never give a plain answer.
//
// The lock's key follows from the request, so the same request gets the same bytes again. A random
// key would be shared twice under the same pads.
func (d *Decryptor) AnswerLocked(q *Request) ([]byte, error) { return d.answerLocked(q, 0) }

func (d *Decryptor) answerLocked(q *Request, parts int) ([]byte, error) {
	keys, plain, err := d.answer(q)
	if err == nil {
		plain, err = keys.appendBlindingPads(plain, q, parts)
	}
	if err != nil {
		return nil, err
	}
	defer clear(plain)
	p := q.round.params
	// The rows are the corrections of this decryptor's lock, and then its pad for each lock.
	rows := make([]uint64, (p.corrections()+p.Decryptors)*lockLength)
	corrections, pads := rows[:p.corrections()*lockLength], rows[p.corrections()*lockLength:]
	dealt := make([]tlss.Seed, p.Decryptors)
	defer clear(dealt)
	for seat, other := range q.round.committee {
		if dealt[seat], err = keys.lockSeed(keys.public, other, q.digest); err != nil {
			return nil, err
		}
		held, err := keys.lockSeed(other, keys.public, q.digest)
		if err != nil {
			return nil, err
		}
		if err := p.locks.AddPad(lockRow(pads, seat), held); err != nil {
			return nil, err
		}
	}
	secret := make([]uint64, lockLength)
	defer clear(secret)
	if err := p.locks.Draw(corrections, secret, dealt); err != nil {
		return nil, err
	}

	answer := append(kindLocked.start(make([]byte, 0, p.LockedAnswerSize())), plain[prefixSize:answerHeaderSize]...)
	for row := range slices.Chunk(rows, lockLength) {
		answer = appendLockRow(answer, row)
	}
	return lockOf(secret).Seal(answer, lockNonce(parts), plain[answerHeaderSize:], nil), nil
}

// lockSeed returns what holder's pad for owner's lock expands from. The keyring is either's.
func (k *keyring) lockSeed(owner, holder PublicKey, request [sha256.Size]byte) (tlss.Seed, error) {
	return k.expand(pair{owner, holder}, lockDomain+string(request[:]))
}

func lockRow(rows []uint64, i int) []uint64 { return rows[i*lockLength:][:lockLength] }

func appendLockRow(dst []byte, row []uint64) []byte {
	var packed [lockRowSize]byte
	lockBasis.Pack(packed[:], row)
	return append(dst, packed[:]...)
}

func lockOf(secret []uint64) cipher.AEAD {
	key := sha256.Sum256(appendLockRow([]byte(lockDomain), secret))
	aead, _ := chacha20poly1305.New(key[:]) // it fails only for a key of another size
	return aead
}

// readLocked reads what follows the header of a locked answer of the right size.
func (p *Params) readLocked(in reader) (_ *lockedAnswer, inRange bool) {
	rows := make([]uint64, (p.corrections()+p.Decryptors)*lockLength)
	for row := range slices.Chunk(rows, lockLength) {
		if !lockBasis.Unpack(row, in.bytes(lockRowSize)) {
			return nil, false
		}
	}
	split := p.corrections() * lockLength
	return &lockedAnswer{corrections: rows[:split], pads: rows[split:], sealed: slices.Clone(in)}, true
}

// unlock returns every answer that can be read, by seat, and the seats that gave a wrong pad or
// an answer that does not open. It needs s.mu.
func (s *Server) unlock() (answers [][]uint64, wrong []int) {
	p, answers := s.round.params, slices.Clone(s.answers)
	for seat, locked := range s.locked {
		if locked == nil {
			continue
		}
		text, wrongPads, err := p.open(s.locked, seat, s.committed.parts)
		answer := make([]uint64, p.basis.Size())
		if err != nil || !p.basis.Unpack(answer, text[:p.shareSize()]) {
			wrong = append(wrong, seat)
			continue
		}
		answers[seat], wrong = answer, append(wrong, wrongPads...)
	}
	return answers, wrong
}

// open returns the text in one seat's lock. The cipher's tag tells which pads to believe, so one
// spare answer makes up for one wrong pad.
func (p *Params) open(all []*lockedAnswer, seat, parts int) (text []byte, wrongPads []int, err error) {
	pads := make([][]uint64, len(all))
	for holder, locked := range all {
		if locked != nil {
			pads[holder] = lockRow(locked.pads, seat)
		}
	}
	_, wrongPads, err = p.locks.Reconstruct(pads, all[seat].corrections, func(secret []uint64) bool {
		opened, err := lockOf(secret).Open(nil, lockNonce(parts), all[seat].sealed, nil)
		if err == nil {
			text = opened
		}
		return err == nil
	})
	return text, wrongPads, err
}
