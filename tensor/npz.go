package tensor

import (
	"archive/zip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	npyMagic     = "\x93NUMPY"
	maxNPYHeader = 1 << 16
	maxInflation = 1032 // no deflate stream expands more than this
)

var npyTypes = map[string]DType{
	"b1": Bool, "i1": Int8, "i2": Int16, "i4": Int32, "i8": Int64,
	"u1": Uint8, "u2": Uint16, "u4": Uint32, "u8": Uint64,
	"f2": Float16, "f4": Float32, "f8": Float64,
}

// An .npy header is a Python dict literal with these three keys.
var (
	npyDescr   = regexp.MustCompile(`['"]descr['"]\s*:\s*['"]([<>|=]?)([^'"]*)['"]`)
	npyFortran = regexp.MustCompile(`['"]fortran_order['"]\s*:\s*(True|False)`)
	npyShape   = regexp.MustCompile(`['"]shape['"]\s*:\s*\(([\d\s,]*)\)`)
)

func readNPZ(from io.ReaderAt, size, limit int64) ([]Tensor, error) {
	archive, err := zip.NewReader(from, size)
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) { // names never become paths here
		return nil, fmt.Errorf("the .npz is damaged or cut short: %w", err)
	}
	if slices.ContainsFunc(archive.File, func(f *zip.File) bool { return path.Base(f.Name) == "data.pkl" }) {
		return nil, errors.New("this is a torch.save file, " + pickleAdvice)
	}
	files := slices.DeleteFunc(archive.File, func(f *zip.File) bool {
		return strings.HasSuffix(f.Name, "/") || strings.HasPrefix(f.Name, "__MACOSX/") // added by tools that zip a folder
	})
	// Sizes are believed only as far as the file could hold them, so a small one cannot claim much memory.
	room, total := maxInflation*uint64(size), uint64(0)
	for _, file := range files {
		if file.UncompressedSize64 > room {
			return nil, fmt.Errorf("%.80q claims %d bytes: the .npz is damaged", file.Name, file.UncompressedSize64)
		}
		room -= file.UncompressedSize64
		r, _, length, err := openNPY(file)
		if err != nil {
			return nil, fmt.Errorf("%.80q: %w", file.Name, err)
		}
		total += uint64(length)
		_ = r.Close()
	}
	if err := checkSize(total, limit); err != nil {
		return nil, err
	}
	var tensors []Tensor
	for _, file := range files {
		t, err := readNPY(file)
		if err != nil {
			return nil, fmt.Errorf("%.80q: %w", file.Name, err)
		}
		tensors = append(tensors, t)
	}
	return tensors, Check(tensors)
}

// openNPY reads an array's header. The caller closes r, in which size bytes of values are left.
func openNPY(file *zip.File) (r io.ReadCloser, h npyHeader, size int, err error) {
	if r, err = file.Open(); err != nil {
		return nil, h, 0, err
	}
	text, consumed, err := readNPYHeader(r)
	if err == nil {
		h, err = parseNPYHeader(text)
	}
	size = int(file.UncompressedSize64) - consumed
	if n, ok := count(h.shape); err == nil && (!ok || n*h.dtype.Size() != size) {
		err = fmt.Errorf("its %d bytes are not %s%v", size, h.dtype, h.shape[:min(len(h.shape), maxDims)])
	}
	if err != nil {
		_ = r.Close()
	}
	return r, h, size, err
}

func readNPY(file *zip.File) (Tensor, error) {
	r, h, _, err := openNPY(file)
	if err != nil {
		return Tensor{}, err
	}
	defer r.Close()
	t := Zeros(strings.TrimSuffix(file.Name, ".npy"), h.dtype, h.shape)
	if _, err := io.ReadFull(r, t.Data); err != nil {
		return Tensor{}, fmt.Errorf("damaged: %w", err)
	}
	if _, err := io.Copy(io.Discard, r); err != nil { // the checksum is verified at the end of the stream
		return Tensor{}, fmt.Errorf("damaged: %w", err)
	}
	if h.bigEndian {
		for element := range slices.Chunk(t.Data, h.dtype.Size()) {
			slices.Reverse(element)
		}
	}
	if h.fortran {
		t = fromColumnMajor(t)
	}
	return t, nil
}

// readNPYHeader returns the header's dict, and how many bytes precede the array's data.
func readNPYHeader(r io.Reader) (text string, consumed int, err error) {
	var start [len(npyMagic) + 2]byte
	if _, err := io.ReadFull(r, start[:]); err != nil || string(start[:len(npyMagic)]) != npyMagic {
		return "", 0, errors.New("not a NumPy array: make the file with numpy.savez")
	}
	var length [4]byte
	width := len(length)
	switch version := start[len(npyMagic)]; version {
	case 1:
		width = 2
	case 2, 3:
	default:
		return "", 0, fmt.Errorf("version %d of the .npy format is not supported", version)
	}
	_, err = io.ReadFull(r, length[:width])
	size := binary.LittleEndian.Uint32(length[:])
	if err != nil || size > maxNPYHeader {
		return "", 0, fmt.Errorf("its header is cut short, or over the limit of %d bytes", maxNPYHeader)
	}
	dict := make([]byte, size)
	if _, err := io.ReadFull(r, dict); err != nil {
		return "", 0, fmt.Errorf("damaged: %w", err)
	}
	return string(dict), len(start) + width + len(dict), nil
}

type npyHeader struct {
	dtype              DType
	shape              []int
	bigEndian, fortran bool
}

func parseNPYHeader(text string) (npyHeader, error) {
	descr, order, dims := npyDescr.FindStringSubmatch(text), npyFortran.FindStringSubmatch(text), npyShape.FindStringSubmatch(text)
	if descr == nil || order == nil || dims == nil {
		return npyHeader{}, fmt.Errorf("not a plain array of numbers: its header is %.100q", strings.TrimSpace(text))
	}
	h := npyHeader{dtype: npyTypes[descr[2]], shape: []int{}, bigEndian: descr[1] == ">", fortran: order[1] == "True"}
	switch {
	case strings.HasPrefix(descr[2], "O"):
		return h, errors.New("it holds pickled objects, which could run code when loaded: " +
			"pass each array on its own, as in numpy.savez(path, *arrays)")
	case descr[2] == "V2":
		return h, errors.New("an .npz does not record the type of bfloat16 arrays: save the model as safetensors")
	case h.dtype == "":
		return h, fmt.Errorf("the type %.20q is not supported: only floats, integers and bool are", descr[1]+descr[2])
	}
	for _, field := range strings.Fields(strings.ReplaceAll(dims[1], ",", " ")) {
		d, err := strconv.Atoi(field)
		if err != nil {
			return h, fmt.Errorf("impossible dimension %.40s", field)
		}
		h.shape = append(h.shape, d)
	}
	return h, nil
}

// fromColumnMajor returns the tensor whose elements t holds with the first index varying fastest.
func fromColumnMajor(t Tensor) Tensor {
	out := Zeros(t.Name, t.DType, t.Shape)
	size := t.DType.Size()
	rest := out.Data
	var gather func(shape []int, offset, stride int)
	gather = func(shape []int, offset, stride int) {
		if len(shape) == 0 {
			rest = rest[copy(rest, t.Data[offset:offset+size]):]
			return
		}
		for i := range shape[0] {
			gather(shape[1:], offset+i*stride, stride*shape[0])
		}
	}
	if t.Len() > 0 {
		gather(t.Shape, 0, size)
	}
	return out
}
