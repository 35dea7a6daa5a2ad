package main

import (
	"fmt"
	"math/rand/v2"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A node's side of secure aggregation. The host may run each message in a new process, so a
// decryptor travels as bytes, and a client lasts for one upload.
func init() {
	register("offer.parse", parseOffer)
	register("offer.upload", uploadUpdate)
	register("decryptor.key", decryptorKey)
	register("decryptor.answer", answerRequest)
}

// Beside its masked vector, an upload takes less than headRoom, and nameRoom for each metric.
const headRoom, nameRoom, mostNames = 1 << 10, 1 << 8, 1 << 10

// nodeTerms are a [stage.Pins].
type nodeTerms struct {
	MinThreshold int `json:"min_threshold"`
	MinSurvivors int `json:"min_survivors"`
}

func (t nodeTerms) check(round *secagg.Round) error { return stage.Pins(t).CheckRound(round) }

type parseOfferIn struct {
	Offer   []byte          `json:"offer"`
	Model   []tensor.Tensor `json:"model"`
	Terms   nodeTerms       `json:"terms"`
	Compact bool            `json:"compact"` // the run is, and so has the quick hash
}

type parseOfferOut struct {
	Offer    handle         `json:"offer"`
	Evaluate bool           `json:"evaluate"`
	Room     int            `json:"room"` // bytes that hold any upload
	Number   int            `json:"number"`
	Private  *privateSumOut `json:"private"` // nil for a sum without noise
	Frozen   bool           `json:"frozen"`  // a second sum may follow
	Grouped  bool           `json:"grouped"`
	Survey   bool           `json:"survey"`
}

// A checkedOffer is a [stage.Offer], or one under a charter.
type checkedOffer interface {
	Number() int
	Evaluate() bool
	Group() int
	Survey() bool
	Round() *secagg.Round
	Private() *privacy.Layout
}

func holdOffer(o checkedOffer) parseOfferOut {
	names, frozen := mostNames, false // a charter allows no second sum
	if plain, ok := o.(*stage.Offer); ok && plain.Layout() != nil {
		names, frozen = plain.Layout().MaxMetrics(), plain.Layout().Frozen() != nil
	}
	room := headRoom + names*nameRoom + o.Round().Params().UploadSize()
	return parseOfferOut{hold(o), o.Evaluate(), room, o.Number(), describeSum(o.Private()), frozen, o.Group() != 0, o.Survey()}
}

func parseOffer(in parseOfferIn) (parseOfferOut, error) {
	hash := stage.Hash
	if in.Compact {
		hash = stage.QuickHash
	}
	return in.Terms.accept(stage.ParseHashedOffer(in.Offer, in.Model, hash(in.Model)))
}

func (t nodeTerms) accept(offer *stage.Offer, err error) (parseOfferOut, error) {
	if err != nil {
		return parseOfferOut{}, err
	}
	if err := t.check(offer.Round()); err != nil {
		return parseOfferOut{}, err
	}
	return holdOffer(offer), nil
}

// An uploader is a [stage.Offer], or one under a charter.
type uploader interface {
	Upload(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error)
}

type uploadUpdateIn struct {
	Offer   handle          `json:"offer"`
	Tensors []tensor.Tensor `json:"tensors"`
	Weight  float64         `json:"weight"`
	Metrics metrics         `json:"metrics"`
	uploadRoom
}

type uploadRoom struct {
	// Into is the one argument of any call that Go writes to. The upload has to end up in a Python
	// bytes object, and building it there saves allocating and copying all of it.
	Into []byte `json:"into"`
}

type uploadUpdateOut struct {
	Size int `json:"size"`
}

func uploadUpdate(in uploadUpdateIn) (uploadUpdateOut, error) {
	offer, err := lookup[uploader](in.Offer)
	if err != nil {
		return uploadUpdateOut{}, err
	}
	update := quantize.Update{Tensors: in.Tensors, Weight: in.Weight, Metrics: in.Metrics, Seed: rand.Uint64()}
	return in.fill(func(dst []byte, c *secagg.Client) ([]byte, error) { return offer.Upload(dst, c, update) })
}

// fill has a new client mask its upload into the room.
func (in uploadRoom) fill(mask func(dst []byte, c *secagg.Client) ([]byte, error)) (uploadUpdateOut, error) {
	client, err := secagg.NewClient()
	if err != nil {
		return uploadUpdateOut{}, err
	}
	populate(in.Into)
	upload, err := mask(in.Into[:0], client)
	if len(upload) > len(in.Into) {
		return uploadUpdateOut{}, fmt.Errorf("the upload has %d bytes, and there is room for %d", len(upload), len(in.Into))
	}
	return uploadUpdateOut{len(upload)}, err
}

type decryptorKeyIn struct {
	State []byte `json:"state"`
}

type decryptorKeyOut struct {
	State []byte `json:"state"`
	Key   []byte `json:"key"`
}

// decryptorKey returns the given decryptor, or a new one if that is missing, unreadable or spent.
// A new key has answered nothing, so starting afresh is always safe.
func decryptorKey(in decryptorKeyIn) (decryptorKeyOut, error) {
	d := new(secagg.Decryptor)
	if err := d.UnmarshalBinary(in.State); err != nil || d.Spent() {
		if d, err = secagg.NewDecryptor(); err != nil {
			return decryptorKeyOut{}, err
		}
	}
	key := d.PublicKey()
	state, err := d.MarshalBinary()
	return decryptorKeyOut{state, key[:]}, err
}

type answerRequestIn struct {
	State   []byte    `json:"state"`
	Request []byte    `json:"request"`
	Terms   nodeTerms `json:"terms"`
}

type answerRequestOut struct {
	State  []byte `json:"state"` // the caller must keep this in place of the old one
	Answer []byte `json:"answer"`
	Spent  bool   `json:"spent"`
}

func answerRequest(in answerRequestIn) (answerRequestOut, error) {
	d := new(secagg.Decryptor)
	if err := d.UnmarshalBinary(in.State); err != nil {
		return answerRequestOut{}, err
	}
	answer, err := in.Terms.answer(d, in.Request)
	if err != nil {
		return answerRequestOut{}, err
	}
	state, err := d.MarshalBinary()
	return answerRequestOut{state, answer, d.Spent()}, err
}

func (t nodeTerms) answer(d *secagg.Decryptor, message []byte) ([]byte, error) {
	if stage.IsGroupRequest(message) {
		return stage.Pins(t).AnswerGroups(d, message, nil)
	}
	request, err := secagg.ParseRequest(message)
	if err != nil {
		return nil, err
	}
	if err := t.check(request.Round()); err != nil {
		return nil, err
	}
	return d.Answer(request)
}
