package checkpoint

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"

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
	return digestOf(file)
}

func digestOf(encoded io.Reader) (string, error) {
	sum := sha256.New()
	_, err := io.Copy(sum, encoded)
	return hex.EncodeToString(sum.Sum(nil)), err
}

// keepOnly reports whether the file at path has digest. It moves any other aside, and says where to,
// unless it is the model of one of the earlier rounds' checkpoints.
func (f *Folder) keepOnly(path, digest string, earlier ...int) (same bool, aside string, err error) {
	switch found, err := digestOfFile(path); {
	case errors.Is(err, fs.ErrNotExist):
		return false, "", nil
	case err != nil || found == digest:
		return err == nil, "", err
	case slices.ContainsFunc(earlier, func(round int) bool { return f.modelDigestIn(round) == found }):
		return false, "", nil
	}
	aside, err = f.moveAside(path)
	return false, aside, err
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
	same, aside, err := f.keepOnly(path, digest)
	if same || err != nil {
		return same, err
	}
	if aside != "" {
		f.log.Info("the best model's file is not the checkpoint's", "kept", aside)
	}
	if own, err := Digest(last); err != nil || own != digest {
		return false, err
	}
	return true, explain(tensor.Save(path, last))
}
