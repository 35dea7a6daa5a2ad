package stage

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/nfsa-fl/nfsa/secagg"
)

// The offer and the upload, as docs/spec/quantization.md gives them.

const (
	version   = 1
	maxRun    = 1024 // bytes of a run's name
	maxRound  = math.MaxInt32
	mostNames = 1024 // of metrics in an upload, whatever the round allows

	// A group's offer has a version of its own, so that no client sends its count into one.
	groupVersion = 2

	// readsNotes follows the run's name, where clients that know of no notes pay it no heed.
	readsNotes = "\x00notes"
)

// terms are the part of an offer that its label binds, along with the model.
type terms struct {
	evaluate bool
	round    int
	run      string
	notes    bool // the server reads the notes of [quantize.Layout.Prepare]
	layout   []byte
	group    int // from 1, or 0 without groups
}

func (t terms) check() error {
	switch {
	case t.round < 0 || t.round > maxRound:
		return fmt.Errorf("the round's number is %d: it must be from 0 to %d", t.round, maxRound)
	case t.group < 0 || t.group > MaxGroups:
		return fmt.Errorf("the group's number is %d: it must be from 1 to %d", t.group, MaxGroups)
	case len(t.runField()) > maxRun:
		return fmt.Errorf("the run's name has %d bytes: the limit is %d", len(t.run), maxRun-len(readsNotes))
	}
	return nil
}

func (t terms) runField() string {
	if t.notes {
		return t.run + readsNotes
	}
	return t.run
}

func (t terms) bytes() []byte {
	b := []byte{version, 0}
	if t.evaluate {
		b[1] = 1
	}
	b = binary.LittleEndian.AppendUint32(b, uint32(t.round))
	b = appendField(appendField(b, []byte(t.runField())), t.layout)
	if t.group != 0 {
		b = append(b, byte(t.group))
		b[0] = groupVersion
	}
	return b
}

// context returns the secagg context of a round on these terms.
func (t terms) context(model [32]byte) [32]byte {
	return sha256.Sum256(slices.Concat([]byte("nfsa stage context v1\x00"), model[:], t.bytes()))
}

var errMalformed = errors.New("the offer is cut short or malformed")

// cutTerms splits an offer into its terms and the bytes of its secagg round.
func cutTerms(offer []byte) (t terms, round []byte, err error) {
	grouped := len(offer) > 0 && offer[0] == groupVersion
	if err := checkVersion("offer", offer); err != nil && !grouped {
		return terms{}, nil, err
	}
	if len(offer) < 6 || offer[1] > 1 {
		return terms{}, nil, errMalformed
	}
	run, rest, ok1 := cutField(offer[6:])
	layout, round, ok2 := cutField(rest)
	if !ok1 || !ok2 {
		return terms{}, nil, errMalformed
	}
	t = terms{evaluate: offer[1] == 1, round: int(binary.LittleEndian.Uint32(offer[2:])), layout: layout}
	if grouped {
		if len(round) == 0 || round[0] == 0 {
			return terms{}, nil, errMalformed
		}
		t.group, round = int(round[0]), round[1:]
	}
	t.run, t.notes = strings.CutSuffix(string(run), readsNotes)
	return t, round, t.check()
}

// appendNames appends what precedes the masked vector in an upload. The names are in order.
func appendNames(dst []byte, names []string) []byte {
	dst = binary.LittleEndian.AppendUint16(append(dst, version), uint16(len(names)))
	for _, name := range names {
		dst = append(append(dst, byte(len(name))), name...)
	}
	return dst
}

func maxNamesSize(names int) int { return 3 + names*(1+math.MaxUint8) }

// cutNames splits an upload into its metric names, of which there may be most, and its masked vector.
func cutNames(upload []byte, most int) (names []string, masked []byte, err error) {
	if err := checkVersion("upload", upload); err != nil {
		return nil, nil, err
	}
	short := errors.New("the upload is cut short")
	if len(upload) < 3 {
		return nil, nil, short
	}
	count, rest := int(binary.LittleEndian.Uint16(upload[1:])), upload[3:]
	if count > most {
		return nil, nil, fmt.Errorf("the upload names %d metrics: the limit is %d", count, most)
	}
	last := ""
	for range count {
		if len(rest) == 0 || len(rest) <= int(rest[0]) {
			return nil, nil, short
		}
		name := string(rest[1:][:rest[0]])
		if name <= last || !utf8.ValidString(name) {
			return nil, nil, fmt.Errorf("the upload's metric name %.40q is empty, repeated, out of order or not UTF-8", name)
		}
		names, last, rest = append(names, name), name, rest[1+len(name):]
	}
	return names, rest, nil
}

// Sender returns the key of the client that made upload, so that the caller can hold it against
// the peer that sent it.
func Sender(upload []byte) (secagg.PublicKey, error) {
	stamp, err := StampOf(upload)
	return stamp.Client(), err
}

// StampOf returns what names upload in a request.
func StampOf(upload []byte) (secagg.Stamp, error) {
	_, masked, err := cutNames(upload, mostNames)
	if err != nil {
		return secagg.Stamp{}, err
	}
	return secagg.StampOf(masked)
}

func checkVersion(what string, message []byte) error {
	if len(message) > 0 && message[0] != version {
		return fmt.Errorf("the %s has version %d, and this program reads version %d: run the same release on both sides",
			what, message[0], version)
	}
	return nil
}

func appendField(dst, field []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(dst, uint32(len(field))), field...)
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	if len(b) < 4 || uint64(binary.LittleEndian.Uint32(b)) > uint64(len(b)-4) {
		return nil, nil, false
	}
	end := 4 + int(binary.LittleEndian.Uint32(b))
	return b[4:end], b[end:], true
}
