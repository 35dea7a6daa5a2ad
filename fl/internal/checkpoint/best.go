package checkpoint

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/nfsa-fl/nfsa/tensor"
)

// Digest returns the SHA-256 of a model's file, in hexadecimal.
func Digest(model []tensor.Tensor) (string, error) {
	pieces, err := tensor.Encode(model, nil)
	sum := sha256.New()
	for _, piece := range pieces {
		sum.Write(piece)
	}
	return hex.EncodeToString(sum.Sum(nil)), err
}

func digestOfFile(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	sum := sha256.New()
	_, err = io.Copy(sum, file)
	return hex.EncodeToString(sum.Sum(nil)), err
}

// HasBest reports whether there is a BestFile.
func (f *Folder) HasBest() bool {
	_, err := os.Lstat(f.path(BestFile))
	return err == nil
}

// RestoreBest makes BestFile the model that has digest, and reports whether it could. last is the
// last checkpoint's model, which is the one if its server was killed before it wrote that file. Any
// other file is set aside.
func (f *Folder) RestoreBest(digest string, last []tensor.Tensor) (bool, error) {
	path := f.path(BestFile)
	found, err := digestOfFile(path)
	switch {
	case err == nil && found == digest:
		return true, nil
	case err == nil:
		aside, err := f.moveAside(path)
		if err != nil {
			return false, err
		}
		f.log.Info("the best model's file is not the checkpoint's", "kept", aside)
	case !errors.Is(err, fs.ErrNotExist):
		return false, err
	}
	if own, err := Digest(last); err != nil || own != digest {
		return false, err
	}
	return true, explain(tensor.Save(path, last))
}
