package secagg

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
)

const survivorSize = keyBytes + nonceSize

// A survivor is all that a decryptor needs of an upload.
type survivor struct {
	key   PublicKey
	nonce nonce
}

// A Request asks the committee to unmask the sum of one set of uploads.
type Request struct {
	round     *Round
	survivors []survivor // in ascending order of key
	digest    [sha256.Size]byte
}

func encodeRequest(r *Round, survivors []survivor) []byte {
	b := make([]byte, 0, prefixSize+len(r.encoded)+2+len(survivors)*survivorSize)
	b = append(kindRequest.start(b), r.encoded...)
	b = binary.LittleEndian.AppendUint16(b, uint16(len(survivors)))
	for _, s := range survivors {
		b = append(append(b, s.key[:]...), s.nonce[:]...)
	}
	return b
}

// ParseRequest reads the bytes from [Server.Request]. It refuses what
// [ParseRound] does, and a set of survivors that is below the round's minimum,
// exceeds its cohort or names a client twice.
func ParseRequest(data []byte) (*Request, error) {
	in, err := kindRequest.open(data, prefixSize+roundHeaderSize)
	if err != nil {
		return nil, err
	}
	r, err := readRound(in)
	if err != nil {
		return nil, err
	}
	headerSize := prefixSize + len(r.encoded) + 2
	if len(data) < headerSize {
		return nil, kindRequest.checkSize(data, headerSize)
	}
	in.bytes(len(r.encoded))
	count := in.number(2)
	if err := kindRequest.checkSize(data, headerSize+count*survivorSize); err != nil {
		return nil, err
	}
	if err := r.params.checkSurvivors(count); err != nil {
		return nil, err
	}
	survivors := make([]survivor, count)
	for i := range survivors {
		s := survivor{PublicKey(in.bytes(keyBytes)), nonce(in.bytes(nonceSize))}
		if err := s.key.Check(); err != nil {
			return nil, fmt.Errorf("secagg: request: %w", err)
		}
		if i > 0 && compareKeys(survivors[i-1].key, s.key) >= 0 {
			return nil, fmt.Errorf("secagg: request names client %s twice or out of order", s.key.short())
		}
		survivors[i] = s
	}
	return &Request{r, survivors, sha256.Sum256(data)}, nil
}

func (p *Params) checkSurvivors(count int) error {
	switch {
	case count < p.MinSurvivors:
		return fmt.Errorf("secagg: %w: %d, and the round's minimum is %d", ErrTooFewSurvivors, count, p.MinSurvivors)
	case count > p.Clients:
		return fmt.Errorf("secagg: %d survivors are more than the cohort of %d", count, p.Clients)
	}
	return nil
}

// Round returns the round that the request is about.
func (q *Request) Round() *Round { return q.round }

// Survivors returns the clients whose sum an answer would reveal, in ascending order.
func (q *Request) Survivors() []PublicKey { return keysOf(q.survivors) }

// Stamps returns those of the survivors' uploads, in the order of [Request.Survivors].
func (q *Request) Stamps() []Stamp {
	stamps := make([]Stamp, len(q.survivors))
	for i, s := range q.survivors {
		stamps[i] = s.stamp(q.round.label)
	}
	return stamps
}

func keysOf(survivors []survivor) []PublicKey {
	keys := make([]PublicKey, len(survivors))
	for i, s := range survivors {
		keys[i] = s.key
	}
	return keys
}

func sortSurvivors(nonces map[PublicKey]nonce) []survivor {
	survivors := make([]survivor, 0, len(nonces))
	for key, n := range nonces {
		survivors = append(survivors, survivor{key, n})
	}
	slices.SortFunc(survivors, func(a, b survivor) int { return compareKeys(a.key, b.key) })
	return survivors
}
