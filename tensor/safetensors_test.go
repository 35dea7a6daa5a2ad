package tensor_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nfsa-fl/nfsa/tensor"
)

func safetensors(header string, size int) []byte {
	return slices.Concat(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), []byte(header), make([]byte, size))
}

func TestEncodeKeepsOrderAndLaysOutByElementSize(t *testing.T) {
	small, large := tensor.New("z", []int{3}, []uint8{1, 2, 3}), tensor.New("a", nil, []int64{4})
	pieces, err := tensor.Encode([]tensor.Tensor{small, large}, map[string]string{"k": "v"})
	if err != nil {
		t.Fatal(err)
	}
	want := append(safetensors(`{"__metadata__":{"k":"v"},"z":{"dtype":"U8","shape":[3],"data_offsets":[8,11]},`+
		`"a":{"dtype":"I64","shape":[],"data_offsets":[0,8]}}     `, 0), 4, 0, 0, 0, 0, 0, 0, 0, 1, 2, 3)
	if got := bytes.Join(pieces, nil); !bytes.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
	if &pieces[1][0] != &large.Data[0] {
		t.Error("the data was copied")
	}
}

func TestRoundTripCopiesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var tensors []tensor.Tensor
		for _, name := range rapid.SliceOfNDistinct(rapid.StringN(1, 9, -1), 0, 6, rapid.ID).Draw(t, "names") {
			w := tensor.Zeros(name, rapid.SampledFrom(dtypes).Draw(t, "dtype"), rapid.SliceOfN(rapid.IntRange(0, 3), 0, 3).Draw(t, "shape"))
			w.Data = rapid.SliceOfN(rapid.Byte(), len(w.Data), len(w.Data)).Draw(t, "data")
			tensors = append(tensors, w)
		}
		metadata := rapid.MapOf(rapid.String(), rapid.String()).Draw(t, "metadata")
		pieces, err := tensor.Encode(tensors, metadata)
		if err != nil {
			t.Fatal(err)
		}
		data := bytes.Join(pieces, nil)
		got, gotMetadata, err := tensor.Decode(data)
		if err != nil || !slices.EqualFunc(got, tensors, tensor.Tensor.Equal) || !maps.Equal(gotMetadata, metadata) {
			t.Fatalf("got %v, %v, %v", got, gotMetadata, err)
		}
		clear(data)
		for _, w := range got {
			if len(bytes.Trim(w.Data, "\x00")) > 0 || cap(w.Data) != len(w.Data) {
				t.Fatalf("%v is not a bounded view", w)
			}
		}
	})
}

func TestDecodeAlignsWhatOtherWritersDoNot(t *testing.T) {
	data := safetensors(` { "a" : {"shape":[1],"data_offsets":[ 0 , 1 ],"dtype":"U8"}, "__metadata__":null,
		"\u0062":{"dtype":"F64","shape":[],"data_offsets":[1,9]}}`, 9)
	for shift := range 8 {
		tensors, _, err := tensor.Decode(append(make([]byte, shift), data...)[shift:])
		if err != nil {
			t.Fatal(err)
		}
		if _, err := tensor.Values[float64](tensors[1]); err != nil || tensors[1].Name != "b" {
			t.Error(tensors, err)
		}
	}
}

func byteEntry(name string, length, begin, end int) string {
	return fmt.Sprintf(`%q:{"dtype":"U8","shape":[%d],"data_offsets":[%d,%d]}`, name, length, begin, end)
}

var malformed = []struct {
	data []byte
	want string
}{
	{[]byte("{}"), "only 2 bytes"},
	{bytes.Repeat([]byte{0xff}, 16), "over the limit"},
	{safetensors("{}", 0)[:9], "cut short"},
	{safetensors("{}", 1), "last 1 bytes belong to no tensor"},
	{safetensors("{}x", 0), "unexpected text"},
	{safetensors("[]", 0), "expected {"},
	{safetensors("{\"\xff\":1}", 0), "not UTF-8"},
	{safetensors(`{"a\`, 0), "ends inside a string"},
	{safetensors("{\"a\nb\":{}}", 0), "the string at byte"},
	{safetensors("{"+byteEntry("a", 2, 0, 2)+",}", 2), `expected "`},
	{safetensors("{"+byteEntry("a", 2, 0, 2)+"}", 1), "cut short"},
	{safetensors("{"+byteEntry("a", 3, 0, 2)+"}", 2), "takes 3"},
	{safetensors("{"+byteEntry("a", -2, 0, 2)+"}", 2), "expected a size"},
	{safetensors("{"+byteEntry("a", 1<<62, 0, 2)+"}", 2), "expected a size"},
	{safetensors("{"+byteEntry("a", 1<<50, 0, 2)+"}", 2), "impossible shape"},
	{safetensors("{"+byteEntry("a", 0, 2, 0)+"}", 2), "rising data_offsets"},
	{safetensors("{"+byteEntry("", 2, 0, 2)+"}", 2), "needs a name"},
	{safetensors("{"+byteEntry("a", 1, 0, 1)+","+byteEntry("a", 1, 1, 2)+"}", 2), `two tensors are named "a"`},
	{safetensors("{"+byteEntry("a", 2, 0, 2)+","+byteEntry("b", 1, 1, 2)+"}", 2), "overlaps"},
	{safetensors("{"+byteEntry("a", 1, 0, 1)+","+byteEntry("b", 1, 2, 3)+"}", 3), "1 bytes before"},
	{safetensors(`{"a":{"dtype":"U8","data_offsets":[0,1]}}`, 1), "needs a dtype, a shape"},
	{safetensors(`{"a":{"shape":[],"shape":[]}}`, 0), `repeated field "shape"`},
	{safetensors(`{"a":{"shape":[01]}}`, 0), "expected a size"},
	{safetensors(`{"a":{"shape":[`+strings.Repeat("1,", 40)+`1]}}`, 0), "over 32 numbers"},
	{safetensors(`{"a":{"dtype":"F8_E4M3"}}`, 0), `unsupported type "F8_E4M3"`},
	{safetensors(`{"__metadata__":{"k":"1","k":"2"}}`, 0), `"k" appears twice`},
	{safetensors(`{"__metadata__":{},"__metadata__":{}}`, 0), "appears twice"},
	{safetensors(`{"__metadata__":{"k":1}}`, 0), `expected "`},
}

func TestDecodeRefuses(t *testing.T) {
	for _, c := range malformed {
		_, _, err := tensor.Decode(c.data)
		wantError(t, err, c.want)
	}
}

func TestEncodeRefusesWhatDecodeWould(t *testing.T) {
	_, err := tensor.Encode([]tensor.Tensor{tensor.Zeros("__metadata__", tensor.Bool, nil)}, nil)
	wantError(t, err, "reserves")
	_, err = tensor.Encode([]tensor.Tensor{tensor.New("w", []int{2}, []int8{1})}, nil)
	wantError(t, err, "takes 2")
	_, err = tensor.Encode(nil, map[string]string{"k": "\xff"})
	wantError(t, err, "not UTF-8")
	_, err = tensor.Encode(nil, map[string]string{"k": strings.Repeat("v", 16<<20)})
	wantError(t, err, "over the limit")
}

// Whatever Decode accepts has a header that encoding/json accepts, and survives a round trip.
func FuzzDecode(f *testing.F) {
	f.Add(readFile(f, "testdata/reference.safetensors"))
	f.Add(safetensors(`{"__metadata__":{"k":"\n"},`+byteEntry("a", 2, 0, 2)+"}", 2))
	for _, c := range malformed {
		f.Add(c.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		tensors, metadata, err := tensor.Decode(data)
		if err != nil {
			return
		}
		if !json.Valid(data[8:][:binary.LittleEndian.Uint64(data)]) {
			t.Fatal("accepted a header that is not JSON")
		}
		pieces, err := tensor.Encode(tensors, metadata)
		if err != nil {
			t.Fatal(err)
		}
		again, metadataAgain, err := tensor.Decode(bytes.Join(pieces, nil))
		if err != nil || !slices.EqualFunc(again, tensors, tensor.Tensor.Equal) || !maps.Equal(metadataAgain, metadata) {
			t.Fatalf("%v became %v, %v", tensors, again, err)
		}
	})
}

func BenchmarkDecode128Tensors(b *testing.B) {
	var model []tensor.Tensor
	for i := range 128 {
		model = append(model, tensor.Zeros(fmt.Sprintf("layer%d.conv.weight", i), tensor.Float32, []int{16, 16, 3, 3}))
	}
	pieces, _ := tensor.Encode(model, nil)
	data := bytes.Join(pieces, nil)
	for b.Loop() {
		if _, _, err := tensor.Decode(data); err != nil {
			b.Fatal(err)
		}
	}
}
