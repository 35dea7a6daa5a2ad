package tensor_test

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func load(t *testing.T, data []byte) ([]tensor.Tensor, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "model")
	if err := os.WriteFile(path, data, 0o666); err != nil {
		t.Fatal(err)
	}
	return tensor.Load(path)
}

// expected returns the tensors that testdata/generate.py saved, in its order.
func expected(t *testing.T) []tensor.Tensor {
	var entries []struct {
		Name   string
		DType  tensor.DType
		Shape  []int
		Values []float64
	}
	if err := json.Unmarshal(readFile(t, "testdata/expected.json"), &entries); err != nil {
		t.Fatal(err)
	}
	var tensors []tensor.Tensor
	for _, e := range entries {
		w := tensor.Zeros(e.Name, e.DType, e.Shape)
		if w.WriteFloats(e.Values, 0); !slices.Equal(floats(w), e.Values) {
			t.Fatalf("%v holds %v, want %v", w, floats(w), e.Values)
		}
		tensors = append(tensors, w)
	}
	return tensors
}

func TestLoadWhatSafetensorsWrote(t *testing.T) {
	want := expected(t)
	got, err := tensor.Load("testdata/reference.safetensors")
	if err == nil {
		got, err = tensor.Match(got, want)
	}
	if err != nil || !slices.EqualFunc(got, want, tensor.Tensor.Equal) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestEncodeGivesTheReferencesBytes(t *testing.T) {
	want := readFile(t, "testdata/reference.safetensors")
	tensors, metadata, err := tensor.Decode(want)
	if err != nil {
		t.Fatal(err)
	}
	if pieces, err := tensor.Encode(tensors, metadata); err != nil || !bytes.Equal(bytes.Join(pieces, nil), want) {
		t.Errorf("got %q, %v", pieces, err)
	}
}

func TestLoadWhatNumPyWrote(t *testing.T) {
	want := slices.DeleteFunc(expected(t), func(w tensor.Tensor) bool { return w.DType == tensor.BFloat16 })
	for _, name := range []string{"stored", "deflated", "fortran-big-endian"} {
		got, err := tensor.Load("testdata/" + name + ".npz")
		if err != nil || !slices.EqualFunc(got, want, tensor.Tensor.Equal) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func zipOf(name string, contents []byte) []byte {
	var buf bytes.Buffer
	w := zip.NewWriter(&buf)
	file, _ := w.CreateHeader(&zip.FileHeader{Name: name})
	_, _ = file.Write(contents)
	_ = w.Close()
	return buf.Bytes()
}

func npy(descr, shape, data string) []byte {
	dict := fmt.Sprintf("{'descr': %s, 'fortran_order': True, 'shape': %s, }\n", descr, shape)
	return fmt.Appendf(nil, "\x93NUMPY\x02\x00%c\x00\x00\x00%s%s", len(dict), dict, data)
}

func TestLoadNamesTheCause(t *testing.T) {
	stored, reference := readFile(t, "testdata/stored.npz"), readFile(t, "testdata/reference.safetensors")
	var bomb bytes.Buffer
	w := zip.NewWriter(&bomb)
	_, _ = w.CreateRaw(&zip.FileHeader{Name: "w.npy", Method: zip.Deflate, UncompressedSize64: 1 << 30})
	_ = w.Close()
	for want, data := range map[string][]byte{
		"the file is empty":        nil,
		"neither":                  []byte("weights: [1, 2]"),
		"Git LFS":                  []byte("version https://git-lfs.github.com/spec/v1\n"),
		"this is a pickle":         []byte("\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19."),
		"torch.save":               zipOf("model/data.pkl", nil),
		"unnamed .npy":             npy("'<f4'", "()", "1234"),
		"pickled objects":          readFile(t, "testdata/pickled.npz"),
		`"<c8" is not supported`:   readFile(t, "testdata/complex.npz"),
		"bfloat16":                 readFile(t, "testdata/bfloat16.npz"),
		"not a NumPy array":        zipOf("notes.txt", []byte("some notes on the model")),
		"not a plain array":        zipOf("w.npy", npy("[('x', '<f4')]", "()", "1234")),
		"4 bytes are not":          zipOf("w.npy", npy("'<f4'", "(100000000000,)", "1234")),
		"claims 1073741824 bytes":  bomb.Bytes(),
		"checksum":                 bytes.Replace(zipOf("w.npy", npy("'<f4'", "()", "1234")), []byte("1234"), []byte("1235"), 1),
		".npz is damaged or cut":   stored[:len(stored)/2],
		"it is cut short: tensor ": reference[:len(reference)-1],
	} {
		_, err := load(t, data)
		wantError(t, err, want)
	}
}

func TestLimitCountsTheTensorsBytes(t *testing.T) {
	for _, name := range []string{"reference.safetensors", "stored.npz", "deflated.npz"} {
		path := "testdata/" + name
		want, err := tensor.Load(path)
		if err != nil {
			t.Fatal(err)
		}
		var size int64
		for _, w := range want {
			size += int64(len(w.Data))
		}
		for _, open := range []func() string{func() string { return path }, func() string { return piped(t, path) }} {
			if got, err := tensor.LoadAtMost(open(), size); err != nil || !slices.EqualFunc(got, want, tensor.Tensor.Equal) {
				t.Errorf("%s: got %v, %v", name, got, err)
			}
			_, err = tensor.LoadAtMost(open(), size-1)
			wantError(t, err, fmt.Sprintf("take %d bytes, over the limit of %d", size, size-1))
		}
	}
}

// piped returns what a shell gives for <(cat path), on a system that has that.
func piped(t *testing.T, path string) string {
	if runtime.GOOS == "windows" {
		return path
	}
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	data := readFile(t, path)
	go func() {
		defer w.Close()
		_, _ = w.Write(data)
	}()
	return fmt.Sprintf("/dev/fd/%d", r.Fd())
}

func TestLargeFilesAreRefusedUnread(t *testing.T) {
	const size = 16 << 20
	var zeros bytes.Buffer
	archive := zip.NewWriter(&zeros)
	for _, name := range []string{"a.npy", "b.npy"} { // the first fits
		file, _ := archive.Create(name)
		_, _ = file.Write(append(npy("'|u1'", fmt.Sprintf("(%d,)", size/2), ""), make([]byte, size/2)...))
	}
	_ = archive.Close()
	header := safetensors("{"+byteEntry("w", size, 0, size)+"}", 0)
	for _, c := range []struct {
		start   []byte
		padding int
		cause   string
	}{
		{header, size, "over the limit"},
		{header, size - 1, "cut short"},
		{[]byte("\x80\x04"), size, "pickle"},
		{zeros.Bytes(), 0, "over the limit"},
	} {
		path := filepath.Join(t.TempDir(), "model")
		if err := errors.Join(os.WriteFile(path, c.start, 0o666), os.Truncate(path, int64(len(c.start)+c.padding))); err != nil {
			t.Fatal(err)
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := tensor.LoadAtMost(path, size-1)
		runtime.ReadMemStats(&after)
		if wantError(t, err, c.cause); after.TotalAlloc-before.TotalAlloc > size/8 {
			t.Errorf("it took %d bytes to say: %v", after.TotalAlloc-before.TotalAlloc, err)
		}
	}
}

// A header of 640 bytes begins as a pickle does.
func TestLoadDoesNotMistakeSafetensorsForAPickle(t *testing.T) {
	if got, err := load(t, safetensors(fmt.Sprintf("%-640s", "{"+byteEntry("a", 1, 0, 1)+"}"), 1)); len(got) != 1 {
		t.Error(got, err)
	}
}

func TestFailedSaveKeepsTheOldFile(t *testing.T) {
	path, want := filepath.Join(t.TempDir(), "model.safetensors"), expected(t)
	if err := tensor.Save(path, want); err != nil {
		t.Fatal(err)
	}
	wantError(t, tensor.Save(path, []tensor.Tensor{{}}), "needs a name")
	if got, err := tensor.Load(path); err != nil || !slices.EqualFunc(got, want, tensor.Tensor.Equal) {
		t.Errorf("got %v, %v", got, err)
	}
}
