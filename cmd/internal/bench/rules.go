package bench

import (
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// rules are the steps of a round that a charter changes.
type rules interface {
	begin(stage.Attempt) (summer, error)
	accept(client int, message []byte, model []tensor.Tensor, hash [32]byte) (offer, error)
	answer(member int, d *secagg.Decryptor, request []byte) ([]byte, error)
}

// A summer is the server of package stage, or of package charter.
type summer interface {
	Offer() []byte
	Add(upload []byte) error
	Request() ([]byte, error)
	AddAnswer(member secagg.PublicKey, answer []byte) error
	Finish() (stage.Result, error)
	Sum() ([]int32, error)
}

// An offer is that of package stage, or of package charter.
type offer interface {
	Round() *secagg.Round
	Vector(dst []int32, u quantize.Update) ([]int32, error)
	Upload(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error)
}

type unchartered struct{}

func (unchartered) begin(a stage.Attempt) (summer, error) {
	a.ModelHash = modelHash(a)
	return stage.NewServer(a)
}

func (unchartered) accept(_ int, message []byte, model []tensor.Tensor, hash [32]byte) (offer, error) {
	return stage.ParseHashedOffer(message, model, hash)
}

func (unchartered) answer(_ int, d *secagg.Decryptor, request []byte) ([]byte, error) {
	parsed, err := secagg.ParseRequest(request)
	if err != nil {
		return nil, err
	}
	return d.Answer(parsed)
}
