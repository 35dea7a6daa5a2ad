package secagg

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
)

const (
	savedHeaderSize = prefixSize + keyBytes + 4
	savedEntrySize  = len(Label{}) + sha256.Size
)

// MarshalBinary returns the private key and the record of answers together, for
// hosts that handle each message in a new process. Keep the bytes secret. Save
// them after each Answer and before sending it, and never restore an older
// copy or one copy twice: that decryptor could answer a second set of survivors.
func (d *Decryptor) MarshalBinary() ([]byte, error) {
	if d == nil {
		return nil, notFrom("NewDecryptor")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.keys.private == nil {
		return nil, notFrom("NewDecryptor")
	}
	b := make([]byte, 0, savedHeaderSize+len(d.answered)*savedEntrySize+sha256.Size)
	b = append(kindDecryptor.start(b), d.keys.private().Bytes()...)
	b = binary.LittleEndian.AppendUint32(b, uint32(len(d.answered)))
	for _, label := range slices.SortedFunc(maps.Keys(d.answered), compareLabels) {
		digest := d.answered[label]
		b = append(append(b, label[:]...), digest[:]...)
	}
	checksum := sha256.Sum256(b)
	return append(b, checksum[:]...), nil
}

// UnmarshalBinary replaces d, which may be a zero Decryptor, with a saved one.
func (d *Decryptor) UnmarshalBinary(data []byte) error {
	if d == nil {
		return notFrom("new(Decryptor)")
	}
	in, err := kindDecryptor.open(data, savedHeaderSize)
	if err != nil {
		return err
	}
	private, count := [32]byte(in.bytes(keyBytes)), in.number(4)
	if count > maxAnswers {
		return fmt.Errorf("secagg: saved decryptor claims %d answers, above the limit of %d", count, maxAnswers)
	}
	size := savedHeaderSize + count*savedEntrySize
	if err := kindDecryptor.checkSize(data, size+sha256.Size); err != nil {
		return err
	}
	// A damaged label would be a forgotten answer.
	if sha256.Sum256(data[:size]) != [sha256.Size]byte(data[size:]) {
		return errors.New("secagg: saved decryptor is damaged: make a new one")
	}
	saved, err := newDecryptor(private)
	if err != nil {
		return err
	}
	var previous Label
	for i := range count {
		label := Label(in.bytes(len(Label{})))
		if i > 0 && compareLabels(previous, label) >= 0 {
			return fmt.Errorf("secagg: saved decryptor lists round %x twice or out of order", label[:4])
		}
		saved.answered[label], previous = [sha256.Size]byte(in.bytes(sha256.Size)), label
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.keys, d.answered = saved.keys, saved.answered
	return nil
}

func compareLabels(a, b Label) int { return bytes.Compare(a[:], b[:]) }
