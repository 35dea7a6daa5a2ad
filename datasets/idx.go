package datasets

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
)

// idxName splits the name of an IDX file into its set and its content, as in
// "train-images-idx3-ubyte" or "emnist-digits-test-labels.idx1-ubyte".
var idxName = regexp.MustCompile(`^(.*?)[-_.]?(images|labels)[-_.](idx\d?([-_.]ubyte)?|ubyte)$`)

func isIDX(e entry) bool { return idxName.MatchString(e.name()) }

// An idxSet is the files of the training set or the test set.
type idxSet struct {
	name           string
	images, labels entry
}

func surveyIDX(entries []entry, _ codePage) (*catalog, error) {
	sets := map[bool]*idxSet{} // by whether it is the test set
	for _, e := range entries {
		match := idxName.FindStringSubmatch(e.name())
		if sets[e.test] == nil {
			sets[e.test] = &idxSet{name: match[1]}
		}
		switch set := sets[e.test]; {
		case set.name != match[1]:
			return nil, fmt.Errorf("%s has the IDX sets %q and %q: give each data set its own folder", filepath.Dir(e.path), set.name, match[1])
		case match[2] == "images":
			set.images = e
		default:
			set.labels = e
		}
	}
	c := &catalog{}
	for _, set := range []*idxSet{sets[false], sets[true]} {
		if set == nil {
			continue
		}
		f, schema, err := set.survey()
		if err != nil {
			return nil, err
		}
		if err := c.adopt(schema, f.path); err != nil {
			return nil, err
		}
		c.files = append(c.files, f)
	}
	return c, nil
}

func (set *idxSet) survey() (file, Schema, error) {
	if set.images.path == "" || set.labels.path == "" {
		return file{}, Schema{}, fmt.Errorf("%s needs both its images and its labels file: name a folder that has the two", set.images.path+set.labels.path)
	}
	p := &part{test: set.images.test}
	if err := set.labels.read(p.readIDXLabels); err != nil {
		return file{}, Schema{}, set.labels.blame(err)
	}
	layout := records{header: 16}
	err := set.images.read(func(r io.Reader) error {
		sizes, err := readIDXHeader(r, 3)
		if err != nil {
			return err
		}
		layout.schema = Schema{Kind: Images, Channels: 1, Height: int(sizes[1]), Width: int(sizes[2])}
		if err := layout.schema.checkImages(); err != nil {
			return err
		}
		if int(sizes[0]) != p.count {
			return fmt.Errorf("it has %d images, but %s has %d labels", sizes[0], set.labels.path, p.count)
		}
		size := int64(p.count) * int64(layout.schema.imageSize())
		if size > maxFileSize {
			return errTooLarge
		}
		// Memory is reserved only for images that are really there.
		return copyExactly(io.Discard, r, size)
	})
	return layout.file(set.images, p), layout.schema, set.images.blame(err)
}

func (p *part) readIDXLabels(r io.Reader) error {
	sizes, err := readIDXHeader(r, 1)
	if err != nil {
		return err
	}
	var raw bytes.Buffer
	if err := copyExactly(&raw, r, int64(sizes[0])); err != nil {
		return err
	}
	p.count, p.labels = raw.Len(), make([]uint16, raw.Len())
	for i, label := range raw.Bytes() {
		p.labels[i] = uint16(label)
	}
	return nil
}

// readIDXHeader returns the size of each dimension of an array of bytes.
func readIDXHeader(r io.Reader, dimensions byte) ([]uint32, error) {
	var magic [4]byte
	if _, err := io.ReadFull(r, magic[:]); err != nil {
		return nil, err
	}
	if want := [4]byte{0, 0, 0x08, dimensions}; magic != want {
		return nil, fmt.Errorf("it starts with % x, where an IDX file of unsigned bytes in %s starts with % x", magic, plural(int(dimensions), "dimension"), want)
	}
	sizes := make([]uint32, dimensions)
	if err := binary.Read(r, binary.BigEndian, sizes); err != nil {
		return nil, err
	}
	if sizes[0] > maxSamples {
		return nil, errTooManySamples
	}
	return sizes, nil
}

// copyExactly copies the rest of r, which must be n bytes.
func copyExactly(w io.Writer, r io.Reader, n int64) error {
	switch copied, err := io.Copy(w, io.LimitReader(r, n+1)); {
	case err != nil:
		return err
	case copied < n:
		return io.ErrUnexpectedEOF
	case copied > n:
		return errors.New("the file is longer than its header says: copy or download it again")
	}
	return nil
}
