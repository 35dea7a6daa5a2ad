package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"strconv"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// With siteVariable set to a client's number, this program is that client of the server in urlVariable.
const siteVariable, urlVariable = "NFSA_SCALE_SITE", "NFSA_SCALE_URL"

// runSite runs a client in a process of its own, and notes its peak memory.
func (c *crowd) runSite(ctx context.Context, id int) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	p := &process{name: fmt.Sprint("client ", id), cmd: exec.CommandContext(ctx, self)}
	p.cmd.Env = append(os.Environ(), siteVariable+"="+strconv.Itoa(id), urlVariable+"="+c.server.url)
	if err := p.start(); err != nil {
		return err
	}
	err = p.wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clientPeak, c.clientWork = max(c.clientPeak, p.peak), c.clientWork+p.cmd.ProcessState.UserTime()
	for round := range c.survivors {
		c.survivors[round] = append(c.survivors[round], id)
	}
	return err
}

func beSite(id int) error {
	config := fl.NodeConfig{Server: os.Getenv(urlVariable), Name: fmt.Sprint("client-", id), Logger: slog.New(slog.DiscardHandler)}
	return fl.Join(context.Background(), &site{id: id}, config)
}

// A site is a trainer with weights of its own, into which it loads each model, as a PyTorch module does.
type site struct {
	id      int
	weights tensor.Tensor
}

func (s *site) load(model fl.Parameters) {
	if s.weights.Absent() {
		s.weights = model[0].Clone()
	}
	copy(s.weights.Data, model[0].Data)
}

func (s *site) Fit(_ context.Context, task fl.Task) (fl.Update, error) {
	s.load(task.Parameters)
	train(s.weights, s.id, task.Round)
	return fl.Update{Parameters: fl.Parameters{s.weights}, NumExamples: weight(s.id)}, nil
}

func (s *site) Evaluate(_ context.Context, task fl.Task) (fl.Evaluation, error) {
	s.load(task.Parameters)
	return fl.Evaluation{NumExamples: weight(s.id), Metrics: fl.Metrics{"loss": 1}}, nil
}

// train sets a tensor of float32 or bfloat16 to a client's values.
func train(t tensor.Tensor, client, round int) {
	for i := range t.Len() {
		if bits := math.Float32bits(float32(value(client, round, i))); t.DType == tensor.Float32 {
			binary.LittleEndian.PutUint32(t.Data[4*i:], bits)
		} else {
			binary.LittleEndian.PutUint16(t.Data[2*i:], uint16(bits>>16))
		}
	}
}
