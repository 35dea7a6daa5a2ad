package datasets

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"regexp"
)

// records is the layout of a file of images of one size: a header, and then
// each image behind its label.
type records struct {
	header    int
	labelSize int // 0, 1 or 2 bytes, little-endian
	schema    Schema
}

// survey reads the labels, which must be among the schema's classes.
func (r records) survey(e entry, owner string) (file, error) {
	p := &part{owner: owner, test: e.test}
	err := e.read(func(content io.Reader) error {
		in := bufio.NewReaderSize(content, bufferSize)
		for ; ; p.count++ {
			var raw [2]byte
			if _, err := io.ReadFull(in, raw[:r.labelSize]); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			label := binary.LittleEndian.Uint16(raw[:])
			switch {
			case int(label) >= r.schema.Classes:
				return fmt.Errorf("image %d has the label %d, but there are %d classes: the file is damaged, or of another format", p.count, label, r.schema.Classes)
			case p.count == maxSamples:
				return errTooManySamples
			}
			p.labels = append(p.labels, label)
			if _, err := in.Discard(r.schema.imageSize()); err != nil {
				return err
			}
		}
	})
	return r.file(e, p), err
}

func (r records) file(e entry, p *part) file {
	return file{e, []*part{p}, func() error {
		return e.read(func(content io.Reader) error { return r.fill(content, p.images) })
	}}
}

func (r records) fill(content io.Reader, images [][]uint8) error {
	in := bufio.NewReaderSize(content, bufferSize)
	skip := r.header
	for _, image := range images {
		if skip += r.labelSize; image == nil {
			skip += r.schema.imageSize()
			continue
		}
		if _, err := in.Discard(skip); err != nil {
			return err
		}
		if _, err := io.ReadFull(in, image); err != nil {
			return err
		}
		skip = 0
	}
	return nil
}

var (
	cifarName    = regexp.MustCompile(`^(data_batch_\d+|test_batch)\.bin$`)
	cifarRecords = records{labelSize: 1, schema: Schema{Kind: Images, Channels: 3, Height: 32, Width: 32, Classes: 10}}
)

func isCIFAR(e entry) bool { return cifarName.MatchString(e.name()) }

func surveyCIFAR(entries []entry, _ codePage) (*catalog, error) {
	files, err := surveyEach(entries, func(e entry) (file, error) {
		f, err := cifarRecords.survey(e, "")
		if err == nil && f.parts[0].count == 0 {
			err = io.ErrUnexpectedEOF
		}
		return f, err
	})
	return &catalog{schema: cifarRecords.schema, files: files}, err
}
