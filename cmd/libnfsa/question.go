package main

import (
	"context"
	"errors"
	"maps"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

func init() { register("question.answer", answerQuestion) }

// A question is a server's call of its user's code. If that raises, Python stops the job.
type question struct {
	questionOut
	answer chan answer // has room for one, so that Python never waits
}

type questionOut struct {
	Question handle          `json:"question"`
	About    string          `json:"about"`
	Number   int             `json:"number"` // the round's, or at the beginning the uploads that are enough
	Model    []tensor.Tensor `json:"model"`  // a copy
	Mean     []tensor.Tensor `json:"mean"`
	Told     fl.Config       `json:"told"` // the trainers' config
	Report   *fl.Report      `json:"report"`
}

type answer struct {
	Question handle          `json:"question"`
	Model    []tensor.Tensor `json:"model"`
	State    []tensor.Tensor `json:"state"`
	Told     fl.Config       `json:"told"`
	Metrics  metrics         `json:"metrics"`
	Finish   bool            `json:"finish"`
}

func (q *question) handOver() questionOut {
	out := q.questionOut
	out.Question = hold(q.answer)
	return out
}

func answerQuestion(in answer) (struct{}, error) {
	waiting, err := lookup[chan answer](in.Question)
	if err != nil {
		return struct{}{}, err
	}
	in.Model, in.State = cloned(in.Model), cloned(in.State)
	select {
	case waiting <- in:
		return struct{}{}, nil
	default:
		return struct{}{}, errors.New("the question is answered already")
	}
}

// ask has no deadline: the user's own code takes the time that it takes.
func (j *job) ask(out questionOut) (answer, error) {
	q := &question{out, make(chan answer, 1)}
	select {
	case j.questions <- q:
	case <-j.ctx.Done():
		return answer{}, j.ctx.Err()
	}
	select {
	case a := <-q.answer:
		return a, nil
	case <-j.ctx.Done():
		return answer{}, j.ctx.Err()
	}
}

func (j *job) onRound(server *fl.Server, report fl.Report) {
	if a, _ := j.ask(questionOut{About: "on_round", Model: server.Model(), Report: &report}); a.Finish {
		server.Finish()
	}
}

func (j *job) evaluate(_ context.Context, t fl.Task) (fl.Evaluation, error) {
	a, err := j.ask(questionOut{About: "evaluate", Model: t.Parameters})
	return fl.Evaluation{Metrics: a.Metrics}, err
}

// A strategy is Python's. Its state comes with each step, so that a round can be saved while Python
// is stopping.
type strategy struct {
	job   *job
	name  string
	state fl.Parameters
}

func (s *strategy) Name() string { return s.name }

func (s *strategy) Step(round int, global, mean fl.Parameters) (fl.Parameters, error) {
	a, err := s.job.ask(questionOut{About: "step", Number: round, Model: cloned(global), Mean: mean})
	if err == nil {
		s.state = a.State
	}
	return a.Model, err
}

func (s *strategy) State() fl.Parameters { return s.state }

func (s *strategy) Restore(state fl.Parameters) error {
	s.state = state
	_, err := s.job.ask(questionOut{About: "restore", Model: cloned(state)})
	return err
}

func (s *strategy) Configure(round int, config fl.Config) {
	if a, err := s.job.ask(questionOut{About: "configure", Number: round, Told: config}); err == nil {
		clear(config)
		maps.Copy(config, a.Told)
	}
}
