package tensor

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// An entry is what a safetensors header says of one tensor.
type entry struct {
	name       string
	dtype      DType
	shape      []int
	begin, end int
}

// A headerParser reads the one shape of JSON that a safetensors header has. encoding/json would
// lose the order of keys and let repeated ones through, and every message with a model comes here.
//
// After the first error, every method returns at once.
type headerParser struct {
	text string
	at   int
	err  error
}

func parseHeader(header []byte) (entries []entry, metadata map[string]string, err error) {
	if !utf8.Valid(header) {
		return nil, nil, errors.New("the header is not UTF-8")
	}
	p := headerParser{text: string(header)}
	sawMetadata := false
	p.object(func(key string) {
		switch {
		case key != metadataKey:
			entries = append(entries, p.entry(key))
		case sawMetadata:
			p.fail("%s appears twice", metadataKey)
		default:
			sawMetadata, metadata = true, p.metadata()
		}
	})
	if p.skipSpace(); p.at < len(p.text) {
		p.fail("unexpected text at byte %d of the header", p.at)
	}
	return entries, metadata, p.err
}

func (p *headerParser) metadata() map[string]string {
	if p.accept("null") {
		return nil
	}
	metadata := map[string]string{}
	p.object(func(key string) {
		if _, repeated := metadata[key]; repeated {
			p.fail("metadata %.80q appears twice", key)
		}
		metadata[key] = p.string()
	})
	return metadata
}

func (p *headerParser) entry(name string) entry {
	e := entry{name: name}
	var offsets []int
	p.object(func(key string) {
		switch {
		case key == "dtype" && e.dtype == "":
			e.dtype = p.dtype(name)
		case key == "shape" && e.shape == nil:
			e.shape = p.ints()
		case key == "data_offsets" && offsets == nil:
			offsets = p.ints()
		default:
			p.fail("tensor %.80q has the unknown or repeated field %.40q", name, key)
		}
	})
	if e.dtype == "" || e.shape == nil || len(offsets) != 2 || offsets[0] > offsets[1] {
		p.fail("tensor %.80q needs a dtype, a shape and two rising data_offsets", name)
		return e
	}
	e.begin, e.end = offsets[0], offsets[1]
	return e
}

var safetensorsTypes = func() map[string]DType {
	types := map[string]DType{}
	for dtype, code := range safetensorsCodes {
		types[code] = dtype
	}
	return types
}()

func (p *headerParser) dtype(name string) DType {
	code := p.string()
	dtype, ok := safetensorsTypes[code]
	if !ok {
		advice := "only floats of 16 to 64 bits, integers and bool are supported"
		if strings.HasPrefix(code, "F8") {
			advice = "convert it to float32"
		} else if code == "C64" {
			advice = "store its real and imaginary parts as floats, as torch.view_as_real gives them"
		}
		p.fail("tensor %.80q has the unsupported type %.40q: %s", name, code, advice)
	}
	return dtype
}

// object calls value after each key, which must consume that key's value.
func (p *headerParser) object(value func(key string)) {
	if p.expect("{"); p.accept("}") {
		return
	}
	for more := true; more; more = p.accept(",") {
		key := p.string()
		p.expect(":")
		value(key)
	}
	p.expect("}")
}

// ints returns a list that is not nil, even if it is empty.
func (p *headerParser) ints() []int {
	values := make([]int, 0, 4)
	if p.expect("["); p.accept("]") {
		return values
	}
	for more := true; more; more = p.accept(",") {
		if values = append(values, p.int()); len(values) > maxDims {
			p.fail("a list at byte %d of the header has over %d numbers", p.at, maxDims)
		}
	}
	p.expect("]")
	return values
}

func (p *headerParser) int() int {
	p.skipSpace()
	start, n := p.at, 0
	for ; p.err == nil && p.at < len(p.text) && p.text[p.at]-'0' <= 9; p.at++ {
		n = 10*n + int(p.text[p.at]-'0')
	}
	if digits := p.at - start; digits == 0 || digits > 18 || digits > 1 && p.text[start] == '0' {
		p.fail("expected a size at byte %d of the header", start)
	}
	return n
}

func (p *headerParser) string() string {
	p.expect(`"`)
	start, plain := p.at, true
	for ; p.err == nil && p.at < len(p.text); p.at++ {
		switch c := p.text[p.at]; {
		case c == '\\':
			plain = false
			p.at = min(p.at+1, len(p.text)-1)
		case c < ' ':
			plain = false
		case c == '"' && plain:
			p.at++
			return p.text[start : p.at-1]
		case c == '"':
			p.at++
			var s string
			if err := json.Unmarshal([]byte(p.text[start-1:p.at]), &s); err != nil {
				p.fail("the string at byte %d of the header: %w", start, err)
			}
			return s
		}
	}
	p.fail("the header ends inside a string")
	return ""
}

func (p *headerParser) expect(token string) {
	if !p.accept(token) {
		p.fail("expected %s at byte %d of the header", token, p.at)
	}
}

func (p *headerParser) accept(token string) bool {
	if p.skipSpace(); p.err != nil || !strings.HasPrefix(p.text[p.at:], token) {
		return false
	}
	p.at += len(token)
	return true
}

func (p *headerParser) skipSpace() {
	for p.at < len(p.text) && p.text[p.at] <= ' ' && strings.IndexByte(" \t\r\n", p.text[p.at]) >= 0 {
		p.at++
	}
}

func (p *headerParser) fail(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf(format, args...)
	}
}
