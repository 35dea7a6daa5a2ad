package main

import (
	"errors"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// What the sum of a query needs beside the calls of a round, on both sides.
func init() {
	register("query.check", checkQuery)
	register("budget.queries", checkQueryBudget)
	register("offer.parse_query", parseQuery)
	register("offer.upload_reply", uploadReply)
	register("offer.clip_reply", clipReply)
}

type checkQueryIn struct {
	Like []tensor.Tensor `json:"like"`
}

func checkQuery(in checkQueryIn) (struct{}, error) {
	return struct{}{}, stage.Query{Like: in.Like}.Check()
}

func checkQueryBudget(in checkBudgetIn) (struct{}, error) {
	return struct{}{}, in.Budget.CheckQueries()
}

type parseQueryIn struct {
	Offer []byte    `json:"offer"`
	Terms nodeTerms `json:"terms"`
}

func parseQuery(in parseQueryIn) (parseOfferOut, error) {
	return in.Terms.accept(stage.ParseQuery(in.Offer, stage.Hash(nil)))
}

// A queryOffer is a [stage.Offer], or one under a charter.
type queryOffer interface {
	UploadReply(dst []byte, c *secagg.Client, reply []tensor.Tensor) ([]byte, error)
	ClipReply(reply []tensor.Tensor) (privacy.Contribution, error)
}

type replyIn struct {
	offerRef
	Reply []tensor.Tensor `json:"reply"`
}

type uploadReplyIn struct {
	replyIn
	uploadRoom
}

func uploadReply(in uploadReplyIn) (uploadUpdateOut, error) {
	offer, err := lookup[queryOffer](in.Offer)
	if err != nil {
		return uploadUpdateOut{}, err
	}
	out, err := in.fill(func(dst []byte, c *secagg.Client) ([]byte, error) { return offer.UploadReply(dst, c, in.Reply) })
	for _, told := range []error{stage.ErrMisfit, stage.ErrNotFinite} {
		if errors.Is(err, told) {
			return out, localError{err, told.Error()}
		}
	}
	return out, err
}

func clipReply(in replyIn) (contributionRef, error) {
	offer, err := lookup[queryOffer](in.Offer)
	if err != nil {
		return contributionRef{}, err
	}
	return holdContribution(offer.ClipReply(in.Reply))
}
