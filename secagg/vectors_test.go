package secagg

import (
	"bytes"
	"crypto/ecdh"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

var update = flag.Bool("update", false, "rewrite testdata, for a new version of the protocol")

// The layouts are spelled out, so that the vectors outlive the planner.
var vectorCases = []struct {
	name string
	blueprint
	uploads int
}{
	{"one short block", blueprint{Config{Length: 5, Clients: 3, Bits: 32, Decryptors: 3, Threshold: 2, Packing: 1, MinSurvivors: 3}, layout{11, 1, 1, 32}}, 3},
	{"three slots and two blocks", blueprint{Config{Length: 12300, Clients: 100, Bits: 32, Decryptors: 5, Threshold: 3, Packing: 1, MinSurvivors: 2}, layout{12, 3, 1, 32}}, 2},
	{"two digits in wide primes", blueprint{Config{Length: 1001, Clients: 20, Bits: 24, Decryptors: 2, Threshold: 2, Packing: 1, MinSurvivors: 2}, layout{12, 2, 2, 48}}, 2},
	{"packed shares and nine digits", blueprint{Config{Length: 18400, Clients: 2, Bits: 5, Decryptors: 5, Threshold: 4, Packing: 2, MinSurvivors: 2}, layout{11, 1, 9, 45}}, 2},
	{"the largest cohort and ring", blueprint{Config{Length: 100, Clients: 65535, Bits: 25, Decryptors: 1, Threshold: 1, Packing: 1, MinSurvivors: 2}, layout{13, 3, 1, 26}}, 2},
	{"a short vector", blueprint{Config{Length: 61, Clients: 10, Bits: 17, Decryptors: 5, Threshold: 4, Packing: 2, MinSurvivors: 2}, layout{noRing, 1, 2, 35}}, 2},
}

// docs/spec/protocol.md describes the file.
func TestKnownAnswers(t *testing.T) {
	const path = "testdata/vectors.json"
	for level := cpu.Portable; level <= cpu.Best(); level++ {
		t.Run(level.String(), func(t *testing.T) {
			defer cpu.Use(level)()
			var cases []object
			for _, c := range vectorCases {
				cases = append(cases, transcribe(t, c.name, must(build(c.blueprint)), c.uploads))
			}
			all := object{"version", version, "cases", cases}
			if *update {
				must(0, os.WriteFile(path, readable(all), 0o644))
			}
			var want bytes.Buffer
			must(0, json.Compact(&want, must(os.ReadFile(path))))
			if got := must(all.MarshalJSON()); !bytes.Equal(got, want.Bytes()) {
				t.Errorf("the protocol differs from %s: run this test with -update, and git diff shows where", path)
			}
		})
	}
}

// readable returns indented JSON, with each list of numbers on one line.
func readable(o object) []byte {
	text := append(must(json.MarshalIndent(o, "", " ")), '\n')
	return regexp.MustCompile(`\[[-\d,\s]+\]`).ReplaceAllFunc(text, func(numbers []byte) []byte {
		return bytes.Join(bytes.Fields(numbers), nil)
	})
}

// fixed returns bytes that look random and never change.
func fixed(words ...any) [32]byte { return sha256.Sum256(fmt.Appendln(nil, words...)) }

func fixedInput(p *Params, client int) []int32 {
	values := make([]int32, p.Length)
	for j := range values {
		values[j] = int32(int64(j)*int64(2654435761+client)%(2*int64(p.limit)+1) - int64(p.limit))
	}
	return values
}

// transcribe runs a round on fixed secrets, and notes every step.
func transcribe(t *testing.T, name string, p *Params, uploads int) object {
	var decryptors []*Decryptor
	for m := range p.Decryptors {
		decryptors = append(decryptors, must(newDecryptor(fixed(name, "decryptor", m))))
	}
	context, salt := fixed(name, "context"), fixed(name, "salt")
	r := must(newRound(p, committeeOf(decryptors), context, salt))
	server, public := must(NewServer(r)), publicRows(r)
	var clients, committee []object
	var inputs [][]int32
	for i := range uploads {
		client, random := must(newClient(fixed(name, "client", i))), fixed(name, "nonce", i)
		n := nonce(random[:])
		inputs = append(inputs, fixedInput(p, i))
		upload := must(client.mask(nil, r, inputs[i], n))
		must(0, server.Add(upload))
		clients = append(clients, slices.Concat(
			object{"private_key", hexOf(client.keys.private().Bytes()), "public_key", hexOf(client.keys.public[:]), "nonce", hexOf(n[:]), "input", summarizeValues(inputs[i])},
			transcribeMask(client, r, n, inputs[i], public), object{"upload", summarizeBytes(upload)}))
	}
	request := must(server.Request())
	for _, d := range decryptors {
		answer := must(d.Answer(must(ParseRequest(request))))
		must(0, server.AddAnswer(d.PublicKey(), answer))
		committee = append(committee, object{"private_key", hexOf(d.keys.private().Bytes()), "public_key", hexOf(d.keys.public[:]),
			"answer", summarizeBytes(answer), "saved", hexOf(must(d.MarshalBinary()))})
	}
	wantSum(t, server, inputs)
	sum, _, _ := server.Sum()
	key, _, _ := p.sharing.Reconstruct(server.answers, server.total.loadCorrections(), nil)
	return slices.Concat(object{
		"name", name, "length", p.Length, "clients", p.Clients, "min_survivors", p.MinSurvivors, "bits", p.Bits,
		"decryptors", p.Decryptors, "threshold", p.Threshold, "packing", p.Packing,
		"log_degree", p.logDegree, "slots", p.slots, "digits", p.digits, "width", p.width,
		"context", hexOf(context[:]), "salt", hexOf(salt[:]),
		"limit", p.limit, "delta", 1 << p.grid().lowWidth, "primes", p.basis.Primes,
	}, transcribeRoots(p), object{
		"round", hexOf(r.encoded), "label", hexOf(r.label[:]), "mask_input", hexOf(r.maskInput[:]),
	}, transcribePublic(p, public), object{
		"survivors", clients, "request", hexOf(request), "committee", committee,
		"summed_key", summarizeRows(key, p.degree()), "sum", summarizeValues(sum),
	})
}

func transcribeRoots(p *Params) object {
	if p.short() {
		return nil
	}
	var roots []uint64
	for _, prime := range p.basis.Primes {
		roots = append(roots, psi(uint64(prime), p.degree()).Uint64())
	}
	return object{"psi", roots}
}

func transcribePublic(p *Params, public [][]uint64) object {
	if p.short() {
		return object{"points", public[0]}
	}
	var blocks []object
	for _, rows := range public {
		blocks = append(blocks, summarizeRows(rows, p.degree()))
	}
	return object{"h", blocks}
}

func transcribeMask(c *Client, r *Round, n nonce, values []int32, public [][]uint64) object {
	p, g := r.params, r.params.grid()
	var pairs, corrections, blocks []object
	for _, d := range r.committee {
		shared := must(c.keys.private().ECDH(must(ecdh.X25519().NewPublicKey(d[:]))))
		secret, seed := must(c.keys.agree(pair{c.keys.public, d})), must(c.keys.seed(pair{c.keys.public, d}, r.label, n))
		pad := make([]uint64, p.basis.Size())
		must(0, p.sharing.AddPad(pad, seed))
		pairs = append(pairs, object{"x25519", hexOf(shared), "pair_secret", hexOf(secret[:]), "seed", hexOf(seed[:]), "pad", summarizeRows(pad, p.basis.Length)})
	}
	key, packed := make([]uint64, p.sharing.SecretSize()), make([]byte, p.correctionsSize())
	must(0, c.drawKey(key, packed, r, n))
	for part := range slices.Chunk(packed, p.shareSize()) {
		correction := make([]uint64, p.basis.Size())
		p.basis.Unpack(correction, part)
		corrections = append(corrections, summarizeRows(correction, p.basis.Length))
	}
	mask, ring := must(p.openMask(key, r.maskInput)), rns.Basis{Primes: p.basis.Primes, Length: p.degree()}
	defer mask.Close()
	for block, h := range public {
		var unrounded object
		y, x := make([]uint64, ring.Size()), make([]uint64, g.slots*g.columns(block))
		if !p.short() {
			for i, prime := range ring.Primes {
				must(kernel.NewTransform(ring.Length, prime)).InverseProduct(ring.Row(y, i), ring.Row(h, i), ring.Row(key, i))
			}
			unrounded = object{"y", summarizeRows(y, ring.Length)}
		}
		for i, row := range slices.Collect(slices.Chunk(x, g.columns(block))) {
			from, to := g.run(block, i)
			must(0, p.encoding[i].Encode(row[checkColumns:], values[from:to], p.limit))
		}
		hi, lo := mask.Block(uint32(block))
		blocks = append(blocks, append(unrounded, "hi", summarizeRows(slices.Concat(hi...), ring.Length),
			"lo", summarizeRows(lo, ring.Length), "x", summarizeRows(x, g.columns(block))))
	}
	return object{"pairs", pairs, "key", summarizeRows(key, p.degree()), "corrections", append([]object{}, corrections...), "blocks", blocks}
}

// An object is the names and values of a JSON object, in turn and in order.
type object []any

func (o object) MarshalJSON() ([]byte, error) {
	var members [][]byte
	for member := range slices.Chunk(o, 2) {
		members = append(members, fmt.Appendf(nil, "%q:%s", member[0], must(json.Marshal(member[1]))))
	}
	return fmt.Appendf(nil, "{%s}", bytes.Join(members, []byte(","))), nil
}

var hexOf = hex.EncodeToString

func digestOf(b []byte) string {
	digest := sha256.Sum256(b)
	return hexOf(digest[:])
}

func summarizeBytes(b []byte) object {
	return object{"size", len(b), "head", hexOf(b[:96]), "sha256", digestOf(b)}
}

func summarizeValues(v []int32) object {
	return object{"head", v[:min(8, len(v))], "sha256", digestOf(must(binary.Append(nil, binary.LittleEndian, v)))}
}

func summarizeRows(v []uint64, length int) object {
	var heads [][]uint64
	for row := range slices.Chunk(v, length) {
		heads = append(heads, []uint64{row[0], row[1], row[checkColumns], row[length-1]})
	}
	return object{"samples", heads, "sha256", digestOf(must(binary.Append(nil, binary.LittleEndian, v)))}
}
