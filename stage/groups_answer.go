package stage

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/secagg"
)

// The request and the answer of [Groups] have one part for each group, as docs/spec/groups.md gives
// them. They start with a tag that no other request or answer does.

const (
	bundleTag        = 'G'
	bundleVersion    = 1
	bundleHeaderSize = 4 // the tag, the version, the kind and the number of parts
	fieldHeaderSize  = 4
	maxRefusal       = 300 // bytes of a decryptor's reason
)

type bundle byte

const bundleRequest, bundleAnswer bundle = 1, 2

// The first byte of an answer's part.
const partAnswer, partRefusal = 1, 2

func (k bundle) String() string {
	return [...]string{bundleRequest: "groups' request", bundleAnswer: "groups' answer"}[k]
}

func (k bundle) join(parts [][]byte) []byte {
	size := bundleHeaderSize
	for _, part := range parts {
		size += fieldHeaderSize + len(part)
	}
	b := append(make([]byte, 0, size), bundleTag, bundleVersion, byte(k), byte(len(parts)))
	for _, part := range parts {
		b = appendField(b, part)
	}
	return b
}

// split returns views of b.
func (k bundle) split(b []byte) (parts [][]byte, err error) {
	malformed := fmt.Errorf("the %v is cut short or malformed", k)
	switch {
	case len(b) < bundleHeaderSize || b[0] != bundleTag:
		return nil, malformed
	case b[1] != bundleVersion:
		return nil, fmt.Errorf("the %v has version %d, and this program reads version %d: upgrade nfsa", k, b[1], bundleVersion)
	case bundle(b[2]) != k || b[3] == 0:
		return nil, malformed
	}
	parts, b = make([][]byte, b[3]), b[bundleHeaderSize:]
	for i := range parts {
		var ok bool
		if parts[i], b, ok = cutField(b); !ok {
			return nil, malformed
		}
	}
	if len(b) > 0 {
		return nil, malformed
	}
	return parts, nil
}

func openAnswer(part []byte) ([]byte, error) {
	switch {
	case len(part) > 0 && part[0] == partAnswer:
		return part[1:], nil
	case len(part) > 0 && part[0] == partRefusal:
		return nil, fmt.Errorf("a decryptor refused: %q", part[1:min(len(part), 1+maxRefusal)])
	}
	return nil, errors.New("a decryptor left the group out")
}

// IsGroupRequest reports whether a request is from [Groups.Request].
func IsGroupRequest(request []byte) bool { return len(request) > 0 && request[0] == bundleTag }

// AnswerGroups is a decryptor's half of [Groups]. It holds each group against the pins and, unless that
// is nil, against check, whose groups count from 1. A group that it refuses costs the others
// nothing, and it fails only if it refuses all. The request need not be trusted.
func (p Pins) AnswerGroups(d *secagg.Decryptor, request []byte, check func(group int, q *secagg.Request) error) ([]byte, error) {
	return AnswerGroupsWith(request, func(group int, part []byte) (*secagg.Request, error) {
		q, err := secagg.ParseRequest(part)
		if err == nil {
			err = p.CheckRequest(q)
		}
		if err == nil && check != nil {
			err = check(group, q)
		}
		return q, err
	}, d.Answer)
}

// AnswerGroupsWith is [Pins.AnswerGroups] for the sums of [NewGroupsOf]. open reads and checks one
// group's part. answer is called only if no group before it has any of the same survivors.
func AnswerGroupsWith(request []byte, open func(group int, part []byte) (*secagg.Request, error), answer func(*secagg.Request) ([]byte, error)) ([]byte, error) {
	parts, err := bundleRequest.split(request)
	if err != nil {
		return nil, err
	}
	seen := map[secagg.PublicKey]bool{}
	answerOne := func(group int, part []byte) ([]byte, error) {
		q, err := open(group, part)
		if err != nil {
			return nil, err
		}
		for _, key := range q.Survivors() {
			if seen[key] {
				return nil, errors.New("the groups are not disjoint: a survivor is in an earlier one too")
			}
			seen[key] = true
		}
		return answer(q)
	}
	var first error
	answered := false
	for i, part := range parts {
		if len(part) == 0 {
			continue
		}
		if inner, err := answerOne(i+1, part); err == nil {
			parts[i], answered = append([]byte{partAnswer}, inner...), true
		} else {
			reason := err.Error()
			parts[i], first = append([]byte{partRefusal}, reason[:min(len(reason), maxRefusal)]...), cmp.Or(first, err)
		}
	}
	if !answered {
		return nil, cmp.Or(first, errors.New("the request names no group"))
	}
	return bundleAnswer.join(parts), nil
}
