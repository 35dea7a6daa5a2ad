package tensor_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// testdata/generate_folders.py wrote these with Transformers and PEFT.
const (
	hub                  = "testdata/huggingface/"
	index                = "model.safetensors.index.json"
	first, second, third = "model-00001-of-00003.safetensors", "model-00002-of-00003.safetensors", "model-00003-of-00003.safetensors"
	lastEntry            = `"model.norm.weight": "` + third + `"`
	pointer              = "version https://git-lfs.github.com/spec/v1\n"
)

// A folder is a test's own, to change.
type folder struct {
	*testing.T
	dir string
}

func copyOf(t *testing.T, fixture string) folder {
	f := folder{t, t.TempDir()}
	f.must(os.CopyFS(f.dir, os.DirFS(hub+fixture)))
	return f
}

func (f folder) must(err error) {
	if f.Helper(); err != nil {
		f.Fatal(err)
	}
}

func (f folder) path(name string) string { return filepath.Join(f.dir, name) }
func (f folder) read(name string) string { return string(readFile(f, f.path(name))) }
func (f folder) write(name, text string) { f.must(os.WriteFile(f.path(name), []byte(text), 0o666)) }
func (f folder) rename(from, to string)  { f.must(os.Rename(f.path(from), f.path(to))) }
func (f folder) remove(name string)      { f.must(os.Remove(f.path(name))) }
func (f folder) edit(old, text string)   { f.write(index, strings.ReplaceAll(f.read(index), old, text)) }

func (f folder) link(name, target string) {
	if err := os.Symlink(target, f.path(name)); err != nil {
		f.Skip(err)
	}
}

func wantModel(t *testing.T, path, file string) {
	t.Helper()
	want, _, _ := tensor.Decode(readFile(t, hub+file))
	if got, err := tensor.Load(path); err != nil || len(got) == 0 || !slices.EqualFunc(got, want, tensor.Tensor.Equal) {
		t.Errorf("%s: got %v, %v", path, got, err)
	}
}

func TestShardedAndWholeSavesLoadAlike(t *testing.T) {
	for _, path := range []string{"whole", "whole/", "sharded", "sharded/" + index} {
		wantModel(t, hub+path, "whole/model.safetensors")
	}
	wantModel(t, hub+"adapter", "adapter/adapter_model.safetensors")
}

func TestFoldersAsTheyAreFound(t *testing.T) {
	for name, change := range map[string]func(folder){
		"saved on Windows": func(f folder) { f.write(index, "\ufeff"+strings.ReplaceAll(f.read(index), "\n", "\r\n")) },
		"beside a pickle":  func(f folder) { f.write("pytorch_model.bin", "\x80\x02") },
		"./ in the index":  func(f folder) { f.edit(`"model-`, `"./model-`) },
		"the hub's cache": func(f folder) {
			blobs := f.TempDir()
			for i, name := range []string{index, first, second, third} {
				blob := filepath.Join(blobs, fmt.Sprint(i))
				f.must(os.Rename(f.path(name), blob))
				f.link(name, blob)
			}
		},
		"an index of one file": func(f folder) {
			f.write("model.safetensors", string(readFile(f, hub+"whole/model.safetensors")))
			for _, shard := range []string{first, second, third} {
				f.edit(shard, "model.safetensors")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := copyOf(t, "sharded")
			change(f)
			wantModel(t, f.dir, "whole/model.safetensors")
		})
	}
}

func TestARunsFolderIsItsModelFile(t *testing.T) {
	f := copyOf(t, "whole")
	f.write("adapter_model.safetensors", "an older copy")
	_, err := tensor.Load(f.dir)
	wantError(t, err, "holds adapter_model.safetensors and model.safetensors: name the file")
	f.write("history.jsonl", "")
	wantModel(t, f.dir, "whole/model.safetensors")
}

func TestFolderErrorsNameTheCause(t *testing.T) {
	only := func(name string) func(folder) {
		return func(f folder) {
			for _, each := range []string{index, first, second, third} {
				f.remove(each)
			}
			f.write(name, "")
		}
	}
	move := func(to string) func(folder) {
		return func(f folder) { f.edit(lastEntry, `"model.norm.weight": `+to) }
	}
	for want, change := range map[string]func(folder){
		second + " is missing":                               func(f folder) { f.remove(second) },
		"is a link to gone, which is missing":                func(f folder) { f.remove(second); f.link(second, "gone") },
		second + " is not a regular file":                    func(f folder) { f.remove(second); f.must(os.Mkdir(f.path(second), 0o777)) },
		second + ": this is a Git LFS pointer":               func(f folder) { f.write(second, pointer) },
		index + ": this is a Git LFS pointer":                func(f folder) { f.write(index, pointer) },
		second + ": a shard must be safetensors":             func(f folder) { f.write(second, string(zipOf("data.pkl", nil))) },
		third + ": invalid safetensors: it is cut":           func(f folder) { f.write(third, f.read(third)[:790]) },
		"which the index puts in " + first:                   func(f folder) { f.write(second, f.read(first)) },
		`"model.norm.weight", which the index does not list`: func(f folder) { f.edit(",\n    "+lastEntry, "") },
		`"more" in ` + first + ", which lacks it":            func(f folder) { f.edit(lastEntry, lastEntry+`, "more": "`+first+`"`) },
		`lists tensor "model.norm.weight" twice`:             func(f folder) { f.edit(lastEntry, lastEntry+","+lastEntry) },
		"lists 1 shards, and one of them is named":           func(f folder) { f.write(index, `{"weight_map": {`+lastEntry+"}}") },
		`"../x", which is no path within`:                    move(`"../x"`),
		`"a/../x", which is no path within`:                  move(`"a/../x"`),
		`"/x", which is no path within`:                      move(`"/x"`),
		`"..\\x", which is no path within`:                   move(`"..\\x"`),
		"no file's name":                                     move("null"),
		"not JSON (line 26":                                  move("oops"),
		`no "weight_map"`:                                    func(f folder) { f.write(index, f.read("config.json")) },
		"larger than the limit of 33554432":                  func(f folder) { f.must(os.Truncate(f.path(index), 32<<20+1)) },
		"shards, over the limit of 10000": func(f folder) {
			var more strings.Builder
			for i := range 9998 {
				fmt.Fprintf(&more, `,"%d":"%[1]d"`, i)
			}
			f.edit(lastEntry, lastEntry+more.String())
		},
		"holds model.safetensors and " + index:    func(f folder) { f.write("model.safetensors", "") },
		"holds the shard " + first + ", but not":  func(f folder) { f.remove(index) },
		"if unet.safetensors.index.json lists":    func(f folder) { f.rename(index, "unet.safetensors.index.json") },
		"pytorch_model.bin, a pickle":             only("pytorch_model.bin"),
		"if consolidated.safetensors is the":      only("consolidated.safetensors"),
		"one of the folders in its snapshots":     only("snapshots"),
		"name a folder that save_pretrained or a": only("training_args.bin"),
	} {
		t.Run("", func(t *testing.T) {
			f := copyOf(t, "sharded")
			change(f)
			_, err := tensor.Load(f.dir)
			wantError(t, err, want)
		})
	}
}

func TestOneShardIsNoModel(t *testing.T) {
	f, away := copyOf(t, "sharded"), folder{t, t.TempDir()}
	refused := func(path, want string) {
		t.Helper()
		_, err := tensor.Load(path)
		wantError(t, err, "only one shard of a model"+want)
	}
	refused(f.path(first), ": name its index")
	for _, name := range []string{
		first, "model-00001-of-00003 (1).safetensors", "model.safetensors-00001-of-00002.safetensors", "model-1-of-61.safetensors",
		"model-00000-of-00001.safetensors", "unet-00002-of-000163.fp16.safetensors",
	} {
		away.write(name, f.read(first))
		refused(away.path(name), ", by its name")
	}
	for _, name := range []string{"model-00001-of-00001.safetensors", "round-3-of-10.safetensors"} {
		away.write(name, string(readFile(t, hub+"whole/model.safetensors")))
		wantModel(t, away.path(name), "whole/model.safetensors")
	}

	f.rename(second, "part.safetensors")
	f.edit(second, "part.safetensors")
	refused(f.path("part.safetensors"), ": name its index")
	f.edit("}", "")
	refused(f.path("part.safetensors"), ": name its index")
	away.link("model.safetensors", f.path("part.safetensors"))
	refused(away.dir, ": name its index")
}

func allocated(do func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	do()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestLoadingTakesTheModelsSizeAndRefusingNone(t *testing.T) {
	const size = 8 << 20
	f := folder{t, t.TempDir()}
	for _, name := range []string{"a", "b"} {
		// Older writers do not pad the header, so the values are not aligned in the file.
		start := safetensors(fmt.Sprintf("%-101s", fmt.Sprintf(`{%q:{"dtype":"F32","shape":[%d],"data_offsets":[0,%d]}}`, name, size/4, size)), 0)
		f.must(errors.Join(os.WriteFile(f.path(name), start, 0o666), os.Truncate(f.path(name), int64(len(start)+size))))
	}
	pipe := piped(t, f.path("a"))
	check := func(path string, limit int64) {
		var err error
		if took := allocated(func() { _, err = tensor.LoadAtMost(path, limit) }); err != nil || took > uint64(limit)+size/16 {
			t.Errorf("%s: took %d bytes for %d: %v", path, took, limit, err)
		}
	}
	check(f.path("a"), size)
	check(pipe, size)
	f.write(index, `{"weight_map": {"a": "a", "b": "b"}}`)
	check(f.dir, 2*size)

	var err error
	took := allocated(func() { _, err = tensor.LoadAtMost(f.dir, 2*size-1) })
	if wantError(t, err, fmt.Sprintf("take %d bytes, over the limit", 2*size)); took > size/16 {
		t.Errorf("it took %d bytes to say: %v", took, err)
	}
}

func TestAPipeGetsMemoryOnlyForWhatItSends(t *testing.T) {
	const size = 17 << 20
	f := folder{t, t.TempDir()}
	values := bytes.Repeat([]byte("seventeen letters"), size/17)
	f.write("whole", string(safetensors("{"+byteEntry("w", size, 0, size)+"}", 0))+string(values))
	if got, err := tensor.Load(piped(t, f.path("whole"))); err != nil || !bytes.Equal(got[0].Data, values) {
		t.Error(got, err)
	}
	f.write("boast", string(safetensors("{"+byteEntry("w", 1<<30, 0, 1<<30)+"}", 100)))
	var err error
	took := allocated(func() { _, err = tensor.Load(piped(t, f.path("boast"))) })
	if wantError(t, err, "cut short"); took > 1<<20 {
		t.Errorf("it took %d bytes to say: %v", took, err)
	}
	f.write("long", string(safetensors("{"+byteEntry("w", 1, 0, 1)+"}", 2)))
	_, err = tensor.Load(piped(t, f.path("long")))
	wantError(t, err, "belong to no tensor")
}

func TestATiedHeadIsLoadedOnce(t *testing.T) {
	f := copyOf(t, "whole")
	model, err := tensor.Load(f.dir)
	f.must(err)
	head := model[0].Clone() // the embeddings
	head.Name = "lm_head.weight"
	want := func(why, path string, tensors int) {
		f.must(tensor.Save(f.path("model.safetensors"), append([]tensor.Tensor{head}, model...)))
		if got, err := tensor.Load(path); err != nil || len(got) != tensors || got[len(got)-len(model)].Name != model[0].Name {
			t.Errorf("%s: got %v, %v", why, got, err)
		}
	}
	want("tied", f.dir, len(model))
	want("a file alone", f.path("model.safetensors"), len(model)+1)
	head.Data[0]++
	want("other values", f.dir, len(model)+1)
	head.Data[0]--
	f.write("config.json", strings.Replace(f.read("config.json"), `embeddings": true`, `embeddings": false`, 1))
	want("equal, but not tied", f.dir, len(model)+1)
}
