package main

import (
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// The server's side of secure aggregation, for hosts such as Flower that carry the messages.
func init() {
	register("attempt.needs_survey", needsSurvey)
	register("attempt.begin", beginAttempt)
	register("attempt.add", addUpload)
	register("attempt.request", requestAnswers)
	register("attempt.answer", addAnswer)
	register("attempt.finish", finishAttempt)
}

type attemptSettings struct {
	Bits         int     `json:"bits"`
	Threshold    int     `json:"threshold"`
	MinSurvivors int     `json:"min_survivors"`
	MaxMetrics   int     `json:"max_metrics"`
	FixedRange   float64 `json:"fixed_range"`
	Compact      bool    `json:"compact"`
}

func (s attemptSettings) stage() stage.Settings {
	return stage.Settings{
		Bits: s.Bits, Threshold: s.Threshold, MinSurvivors: s.MinSurvivors,
		MaxMetrics: s.MaxMetrics, FixedRange: s.FixedRange, Compact: s.Compact,
	}
}

type beginAttemptIn struct {
	Run       string          `json:"run"`
	Round     int             `json:"round"`
	Model     []tensor.Tensor `json:"model"`
	Evaluate  bool            `json:"evaluate"`
	Clients   int             `json:"clients"`
	Committee []byte          `json:"committee"` // the keys, one after another
	Ranges    quantize.Ranges `json:"ranges"`
	Settings  attemptSettings `json:"settings"`
	Plan      *privacy.Plan   `json:"plan"` // nil for a sum without noise
	Norm      privacy.Norm    `json:"norm"`
	// Like makes it the sum of a query, whose norm is ReplyNorm.
	Like      []tensor.Tensor `json:"like"`
	ReplyNorm float64         `json:"reply_norm"`

	Freeze   bool     `json:"freeze"`
	Expected []string `json:"expected"`
	// Only makes it the second sum of a round, after the one whose offer was First.
	Only   []string           `json:"only"`
	First  []byte             `json:"first"`
	Survey bool               `json:"survey"`
	Peaks  map[string]float64 `json:"peaks"`
	// Groups deals the Cohort into so many sums. Each client then has the offer of its own group.
	Groups int      `json:"groups"`
	Cohort []string `json:"cohort"`
}

func (in beginAttemptIn) attempt() stage.Attempt {
	var query *stage.Query
	if len(in.Like) > 0 {
		query = &stage.Query{Like: in.Like, Norm: in.ReplyNorm}
	}
	return stage.Attempt{
		Run: in.Run, Round: in.Round, Model: in.Model, Evaluate: in.Evaluate, Clients: in.Clients,
		Ranges: in.Ranges, Settings: in.Settings.stage(), Privacy: in.Plan, Norm: in.Norm, Query: query,
		Freeze: in.Freeze, Expected: in.Expected, Only: in.Only, Survey: in.Survey, Peaks: in.Peaks,
	}
}

type needsSurveyOut struct {
	Needed bool `json:"needed"`
}

func needsSurvey(in beginAttemptIn) (needsSurveyOut, error) {
	return needsSurveyOut{in.attempt().NeedsSurvey()}, nil
}

type beginAttemptOut struct {
	Attempt handle `json:"attempt"`
	Offer   []byte `json:"offer"`
}

func beginAttempt(in beginAttemptIn) (beginAttemptOut, error) {
	committee, err := splitKeys(in.Committee)
	if err != nil {
		return beginAttemptOut{}, err
	}
	a := in.attempt()
	a.Committee = committee
	switch {
	case len(a.Only) > 0:
		a.ModelHash = thawHash(in.First)
	case a.Compact:
		a.ModelHash = stage.QuickHash(a.Model)
	}
	if in.Groups != 0 {
		groups, err := stage.NewGroups(a, in.Cohort, in.Groups)
		if err != nil {
			return beginAttemptOut{}, err
		}
		return beginAttemptOut{Attempt: hold(&groupSums{Groups: groups, sender: stage.Sender})}, nil
	}
	server, err := stage.NewServer(a)
	if err != nil {
		return beginAttemptOut{}, err
	}
	return beginAttemptOut{hold(server), slices.Clone(server.Offer())}, nil
}

func splitKeys(data []byte) ([]secagg.PublicKey, error) {
	var keys []secagg.PublicKey
	for key := range slices.Chunk(data, len(secagg.PublicKey{})) {
		if len(key) != len(secagg.PublicKey{}) {
			return nil, fmt.Errorf("a decryptor's key has %d bytes, not %d", len(key), len(secagg.PublicKey{}))
		}
		keys = append(keys, secagg.PublicKey(key))
	}
	return keys, nil
}

type attemptIn struct {
	Attempt handle `json:"attempt"`
}

// A summer is a [stage.Server], one under a charter, or a [groupSums].
type summer interface {
	Add(upload []byte) error
	Request() ([]byte, error)
	AddAnswer(from secagg.PublicKey, answer []byte) error
	Finish() (stage.Result, error)
}

func (in attemptIn) server() (summer, error) { return lookup[summer](in.Attempt) }

type addUploadIn struct {
	attemptIn
	Upload []byte `json:"upload"`
}

func addUpload(in addUploadIn) (struct{}, error) {
	server, err := in.server()
	if err != nil {
		return struct{}{}, err
	}
	return struct{}{}, server.Add(in.Upload)
}

type requestAnswersOut struct {
	Request []byte `json:"request"`
}

func requestAnswers(in attemptIn) (requestAnswersOut, error) {
	server, err := in.server()
	if err != nil {
		return requestAnswersOut{}, err
	}
	request, err := server.Request()
	return requestAnswersOut{slices.Clone(request)}, err
}

type addAnswerIn struct {
	attemptIn
	Key    []byte `json:"key"`
	Answer []byte `json:"answer"`
}

func addAnswer(in addAnswerIn) (struct{}, error) {
	server, err := in.server()
	if err != nil {
		return struct{}{}, err
	}
	var key secagg.PublicKey
	copy(key[:], in.Key)
	return struct{}{}, server.AddAnswer(key, in.Answer)
}

type finishAttemptOut struct {
	Tensors        []tensor.Tensor    `json:"tensors"`
	PartialTensors []string           `json:"partial_tensors"`
	Weight         float64            `json:"weight"`
	Metrics        map[string]float64 `json:"metrics"`
	PartialMetrics []string           `json:"partial_metrics"`
	Undefined      []string           `json:"undefined"`
	Omitted        []string           `json:"omitted"`
	MetricRoom     int                `json:"metric_room"`
	Expected       []string           `json:"expected"`
	Thawed         []string           `json:"thawed"`
	Wrapped        []string           `json:"wrapped"`
	Drowned        []string           `json:"drowned"`
	Limited        int                `json:"limited"`
	Coarse         []string           `json:"coarse"`
	Ranges         quantize.Ranges    `json:"ranges"`
	Peaks          map[string]float64 `json:"peaks"`
	Wrong          []string           `json:"wrong"`  // keys, in hexadecimal
	Noised         *noisedOut         `json:"noised"` // nil for a sum without noise, or of a query
	Noise          float64            `json:"noise"`  // in each total of a query, which are the Tensors
}

// noisedOut is what a [privacy.Mean] says beside the mean.
type noisedOut struct {
	Clip      float64      `json:"clip"`
	Deviation float64      `json:"deviation"`
	Norm      privacy.Norm `json:"norm"`
	Warning   string       `json:"warning"`
	Variances []string     `json:"variances"`
}

func finishAttempt(in attemptIn) (finishAttemptOut, error) {
	server, err := in.server()
	if err != nil {
		return finishAttemptOut{}, err
	}
	r, err := server.Finish()
	out := finishAttemptOut{
		Tensors: r.Tensors, PartialTensors: r.PartialTensors, Weight: r.Weight,
		Metrics: r.Metrics, PartialMetrics: r.PartialMetrics, Omitted: r.OmittedMetrics, Undefined: r.UndefinedMetrics,
		MetricRoom: r.MetricRoom, Expected: r.Expected, Thawed: r.Thawed, Wrapped: r.Wrapped, Drowned: r.Drowned,
		Limited: r.Limited, Coarse: r.Coarse, Ranges: r.Ranges, Peaks: r.Peaks,
	}
	for _, key := range r.Wrong {
		out.Wrong = append(out.Wrong, hex.EncodeToString(key[:]))
	}
	if r.Total != nil {
		out.Tensors, out.Noise = r.Total.Tensors, r.Total.Deviation
	}
	if p := r.Private; p != nil {
		out.Noised = &noisedOut{p.Clip, p.Deviation, p.Norm, p.Warning, privacy.Variances(p.Tensors)}
	}
	return out, err
}
