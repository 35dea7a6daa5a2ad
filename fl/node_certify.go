package fl

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A certifier is a member's work on the steps of a verified study, for one connection. It checks one
// at a time, beside the reading goroutine, since a large model takes longer than a silent connection lasts.
type certifier struct {
	cancel  context.CancelFunc // of the latest request; only the reading goroutine uses it
	working sync.WaitGroup
	state   charter.State // after the last step that it signed. The server can always send it instead
}

// startCertify answers a request for a signature, in place of any earlier one.
func (s *session) startCertify(ctx context.Context, m *wire.Message) error {
	switch {
	case !s.config.Charter.Verifies() || !s.party.IsMember():
		return errors.New("the server asks for a certificate, and this node is on no committee that gives any")
	case m.Body > s.config.Charter.MaxClaimSize():
		return fmt.Errorf("the server's claim has %d bytes, and the limit is %d", m.Body, s.config.Charter.MaxClaimSize())
	}
	c := &s.certifier
	if c.cancel != nil {
		c.cancel()
	}
	c.working.Wait() // so that a server cannot pile them up
	var header wire.Certify
	body, err := s.read(ctx, m, &header)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout(header.TimeoutMillis))
	c.cancel = cancel
	c.working.Go(func() {
		defer cancel()
		if signature, err := s.certify(header, body); err != nil {
			s.logDecline(m.Kind, header.Round, err)
			s.decline(ctx, m.ID, err)
		} else {
			_, _ = s.conn.Send(ctx, wire.KindSignature, m.ID, nil, signature) // serve notices a broken connection
		}
	})
	return nil
}

func (s *session) certify(header wire.Certify, body []byte) (signature []byte, err error) {
	defer contain(&err)
	from := s.certifier.state
	s.certifier.state = charter.State{}
	if s.sitsOut(header.Round) {
		return nil, errSittingOut
	}
	if header.Model != 0 {
		if from.Model, body, err = cutTensors(body, header.Model); err != nil {
			return nil, fmt.Errorf("the server's model: %w", err)
		}
		if from.Memory, body, err = cutTensors(body, header.Memory); err != nil {
			return nil, fmt.Errorf("the state of the server's strategy: %w", err)
		}
	}
	signature, s.certifier.state, err = s.party.Certify(body, from, func(round int, from charter.State, mean stage.Result) (charter.State, error) {
		next, _, err := charteredStep(s.config.Charter, round, from, mean)
		return next, err
	})
	return signature, err
}

// cutTensors reads safetensors of the given size.
func cutTensors(body []byte, size int64) (tensors Parameters, rest []byte, err error) {
	if size < 0 || size > int64(len(body)) {
		return nil, nil, errors.New("it is cut short")
	}
	tensors, _, err = tensor.Decode(body[:size])
	return clone(tensors), body[size:], err // aligned, and without a hold on the body
}
