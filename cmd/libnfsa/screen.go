package main

import "io"

// maxPassages bounds the writes that wait while Python is busy. The oldest give way.
const maxPassages = 10_000

// A screen holds what a server prints, in order, until Python writes it where its user looks.
type screen struct{ backlog[passage] }

type passage struct {
	Stream string `json:"stream"` // "stdout" or "stderr"
	Text   string `json:"text"`
}

type stream struct {
	*screen
	name   string
	reword func(string) string
}

func (s *screen) stream(name string, reword func(string) string) io.Writer {
	return stream{s, name, reword}
}

func (s stream) Write(text []byte) (int, error) {
	s.add(passage{s.name, s.reword(string(text))}, maxPassages)
	return len(text), nil
}
