package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"regexp"
	"strconv"
	"time"
)

var (
	serverURL = regexp.MustCompile(`ws://\S+`)
	statusURL = regexp.MustCompile(`http://\S+`)
	reason    = regexp.MustCompile(`reason=(.*)`)
	address   = regexp.MustCompile(`127\.0\.0\.1:\d+`)
)

// A server is fl-server serve in a process of its own.
type server struct {
	url, status string

	*process
}

// A sample is the server's state at one moment.
type sample struct{ heap, goroutines float64 }

// startServer returns once the server listens. The caller must wait for it.
func startServer(ctx context.Context, binary string, flags ...string) (*server, error) {
	flags = append([]string{"serve", "--listen", "127.0.0.1:0", "--status", "127.0.0.1:0", "--log-level", "warn"}, flags...)
	s := &server{process: &process{name: "the server", cmd: exec.CommandContext(ctx, binary, flags...)}}
	stdout, err := s.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := s.start(); err != nil {
		return nil, err
	}

	for lines := bufio.NewScanner(stdout); s.status == "" && lines.Scan(); {
		if s.url == "" {
			s.url = serverURL.FindString(lines.Text())
		}
		s.status = statusURL.FindString(lines.Text())
	}
	if s.status == "" {
		return nil, errors.Join(errors.New("the server printed no address"), s.wait())
	}
	go func() { _, _ = io.Copy(io.Discard, stdout) }() // until the process ends
	return s, nil
}

// reasons counts the reasons in the server's warnings. The process must have ended.
func (s *server) reasons() map[string]int {
	counts := map[string]int{}
	for _, match := range reason.FindAllStringSubmatch(s.stderr.String(), -1) {
		counts[address.ReplaceAllString(match[1], "")]++
	}
	return counts
}

func (s *server) cpu() time.Duration {
	return s.cmd.ProcessState.UserTime() + s.cmd.ProcessState.SystemTime()
}

// sample reads /metrics, as an operator would.
func (s *server) sample(ctx context.Context) (sample, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.status+"/metrics", nil)
	if err != nil {
		return sample{}, err
	}
	request.Header.Set("Accept-Encoding", "identity") // a compressor would add a megabyte to the heap
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return sample{}, err
	}
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	heap, noHeap := field(metrics, "go_gc_heap_live_bytes")
	goroutines, noGoroutines := field(metrics, "go_goroutines")
	return sample{heap, goroutines}, errors.Join(err, noHeap, noGoroutines)
}

// field returns the number that follows name at the start of a line.
func field(text []byte, name string) (float64, error) {
	for line := range bytes.Lines(text) {
		if words := bytes.Fields(line); len(words) > 1 && string(words[0]) == name {
			return strconv.ParseFloat(string(words[1]), 64)
		}
	}
	return 0, fmt.Errorf("there is no %s", name)
}
