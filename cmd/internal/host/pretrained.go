package host

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

const (
	modelFile     = "model.safetensors"
	historyFile   = "history.jsonl"
	indexFile     = "model.safetensors.index.json"
	adapterFile   = "adapter_model.safetensors"
	adapterConfig = "adapter_config.json"

	maxCompanion = 256 << 20 // bytes
)

// The companions of a model's weights are known by name, since its folder may also hold code and secrets.
var (
	modelConfigs = []string{"config.json", "generation_config.json"}
	inputConfigs = []string{
		"tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "chat_template.jinja", "chat_template.json",
		"vocab.json", "vocab.txt", "merges.txt", "tokenizer.model", "spiece.model", "sentencepiece.bpe.model", "spm.model",
		"preprocessor_config.json", "processor_config.json",
	}
)

// A pretrained makes a run's folder one that from_pretrained loads, if the run starts from such a one.
type pretrained struct {
	dir        string   // the run's
	companions []string // the paths of the files to copy there
	adapter    bool     // PEFT finds the model only as adapterFile
}

// planPretrained changes nothing. It refuses what would mix two models' files in dir.
func planPretrained(first, dir string) (pretrained, error) {
	resumed := exists(dir, historyFile)
	p := pretrained{dir: dir, adapter: resumed && holdsAdapter(dir)}
	source, configs := first, modelConfigs
	switch info, err := os.Stat(first); {
	case err != nil:
		return p, nil
	case info.IsDir() && holdsAdapter(first):
		// With a config.json, Transformers would take the run's model file for the base model.
		p.adapter, configs = true, []string{adapterConfig}
	case strings.EqualFold(filepath.Ext(first), ".json"):
		source = filepath.Dir(first)
	case !info.IsDir():
		return p, nil
	}
	if !exists(source, configs[0]) {
		return p, nil
	}
	for _, name := range slices.Concat([]string{indexFile, adapterFile, adapterConfig}, modelConfigs, inputConfigs) {
		if !resumed && exists(dir, name) {
			return p, fmt.Errorf("%s already holds %s, which would be taken for a part of this run's model: choose another folder with --out", dir, name)
		}
	}
	for _, name := range slices.Concat(configs, inputConfigs) {
		if !exists(source, name) || exists(dir, name) {
			continue
		}
		path := filepath.Join(source, name)
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxCompanion {
			return p, fmt.Errorf("--init: %s is a broken link, or no file of up to %d bytes: fetch it again, or move it away", path, maxCompanion)
		}
		p.companions = append(p.companions, path)
	}
	return p, nil
}

func holdsAdapter(dir string) bool { return exists(dir, adapterConfig) && exists(dir, adapterFile) }

func exists(dir, name string) bool {
	_, err := os.Lstat(filepath.Join(dir, name))
	return err == nil
}

func (p pretrained) furnish() error {
	for _, path := range p.companions {
		if err := copyFile(path, filepath.Join(p.dir, filepath.Base(path))); err != nil {
			return err
		}
	}
	return p.refresh()
}

// refresh follows each change of the model's file. It copies, since not every disk has links.
func (p pretrained) refresh() error {
	if !p.adapter {
		return nil
	}
	return copyFile(filepath.Join(p.dir, modelFile), filepath.Join(p.dir, adapterFile))
}

func copyFile(from, to string) error {
	file, err := os.Open(from)
	if err != nil {
		return err
	}
	defer file.Close()
	return atomicfile.Write(to, func(w io.Writer) error {
		_, err := io.Copy(w, file)
		return err
	})
}
