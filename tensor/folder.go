package tensor

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// The names under which Transformers and PEFT save weights, and the file that marks a run's folder.
const (
	wholeFile   = "model.safetensors"
	indexFile   = "model.safetensors.index.json"
	adapterFile = "adapter_model.safetensors"
	historyFile = "history.jsonl"
)

// weightsIn returns the path of the file that holds a folder's model, or of its index.
func weightsIn(dir string) (string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return "", err
	}
	var names, found []string
	for _, entry := range entries {
		names = append(names, entry.Name())
		if slices.Contains([]string{wholeFile, indexFile, adapterFile}, entry.Name()) {
			found = append(found, entry.Name())
		}
	}
	switch {
	case len(found) == 0:
		return "", fmt.Errorf("the folder %s %s", dir, whyNoModel(names))
	case slices.Equal(found, []string{adapterFile, wholeFile}) && slices.Contains(names, historyFile):
		found = found[1:] // a run keeps a copy of an adapter under PEFT's name
	case slices.Equal(found, []string{wholeFile, indexFile}):
		if x, err := readIndex(filepath.Join(dir, indexFile)); err == nil && slices.Equal(x.shards, found[:1]) {
			found = found[1:] // some tools write an index even for one file
		}
	}
	if len(found) > 1 {
		return "", fmt.Errorf("the folder %s holds %s: name the file that you mean, or move the rest away", dir, strings.Join(found, " and "))
	}
	path := filepath.Join(dir, found[0])
	return path, checkRegular(path)
}

// whyNoModel ends a sentence about a folder that has these names, and none of those above.
func whyNoModel(names []string) string {
	first := func(is func(string) bool) string {
		if i := slices.IndexFunc(names, func(name string) bool { return !strings.HasPrefix(name, ".") && is(name) }); i >= 0 {
			return names[i]
		}
		return ""
	}
	endsIn := func(suffixes ...string) func(string) bool {
		return func(name string) bool { return slices.Contains(suffixes, filepath.Ext(name)) }
	}
	const lacks = "has no " + wholeFile + ", " + indexFile + " or " + adapterFile
	if name := first(isIndexName); name != "" {
		return fmt.Sprintf("%s: if %s lists the model, name that file", lacks, name)
	}
	if name := first(isShardName); name != "" {
		return fmt.Sprintf("holds the shard %s, but not %s: fetch that too", name, indexFile)
	}
	if name := first(endsIn(".safetensors", ".npz")); name != "" {
		return fmt.Sprintf("%s: if %s is the model, name that file", lacks, name)
	}
	for _, stem := range []string{"pytorch_model", "adapter_model"} {
		if name := first(func(name string) bool { return strings.HasPrefix(name, stem) && endsIn(".bin")(name) }); name != "" {
			return fmt.Sprintf("has its weights in %s, a pickle, which could run code when loaded: "+
				"if you trust it, load it with from_pretrained, and write safetensors with save_pretrained", name)
		}
	}
	if slices.Contains(names, "snapshots") {
		return "is a model's place in the Hugging Face cache: name one of the folders in its snapshots"
	}
	return lacks + ": name a folder that save_pretrained or a run has written, or a model file"
}

// checkRegular follows links, of which the Hugging Face cache is made. A pipe would never open.
func checkRegular(path string) error {
	switch info, err := os.Stat(path); {
	case os.IsNotExist(err):
		if target, err := os.Readlink(path); err == nil {
			return fmt.Errorf("%s is a link to %s, which is missing: fetch it again, or copy the folder with cp -rL", path, target)
		}
		return fmt.Errorf("%s is missing: fetch the whole model", path)
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file", path)
	}
	return nil
}
