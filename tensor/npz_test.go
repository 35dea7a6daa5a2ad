package tensor

import (
	"archive/zip"
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func decodeFile(data []byte) ([]Tensor, error) {
	return read(bytes.NewReader(data), int64(len(data)), maxFile)
}

// The input is one member of the archive, as a mutated archive would only fail its checksum.
func FuzzNPY(f *testing.F) {
	f.Add([]byte("\x93NUMPY\x01\x00\x32\x00{'descr':'>i2','fortran_order':True,'shape':(2,2)}abcdefgh"))
	f.Add([]byte("\x93NUMPY\x03\x00\x32\x00\x00\x00{'descr':'|b1','fortran_order':True,'shape':(9,0)}"))
	f.Fuzz(func(t *testing.T, member []byte) {
		var archive bytes.Buffer
		w := zip.NewWriter(&archive)
		file, _ := w.CreateHeader(&zip.FileHeader{Name: "w.npy"})
		_, _ = file.Write(member)
		_ = w.Close()
		if tensors, err := decodeFile(archive.Bytes()); err == nil && (len(tensors) != 1 || len(tensors[0].Data) >= len(member)) {
			t.Fatalf("%d bytes became %v", len(member), tensors)
		}
	})
}

// Whatever Load accepts of a whole file is sound, and no larger than deflate allows.
func FuzzFile(f *testing.F) {
	paths, _ := filepath.Glob("testdata/*.npz")
	for _, path := range append(paths, "testdata/reference.safetensors") {
		data, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		tensors, err := decodeFile(data)
		if err != nil {
			return
		}
		size := 0
		for _, tensor := range tensors {
			size += len(tensor.Data)
		}
		if err := Check(tensors); err != nil || size > maxInflation*len(data) {
			t.Fatalf("%d bytes became %v, %v", len(data), tensors, err)
		}
	})
}
