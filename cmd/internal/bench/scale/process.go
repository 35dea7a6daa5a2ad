package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"time"
)

// A process is one whose peak memory is measured.
type process struct {
	name   string
	cmd    *exec.Cmd
	stderr bytes.Buffer
	ended  chan struct{} // closed once the process has gone, and peak is final
	peak   int64
}

// start is followed by wait, unless it fails.
func (p *process) start() error {
	p.cmd.Stderr, p.ended = &p.stderr, make(chan struct{})
	err := p.cmd.Start()
	if err == nil {
		go p.followPeak()
	}
	return err
}

// followPeak reads the kernel's high-water mark of resident memory for as long as there is one.
// The figure that wait4 gives is of no use: it includes the parent's, from before the exec.
func (p *process) followPeak() {
	defer close(p.ended)
	for ; ; time.Sleep(5 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
		kib, err := field(status, "VmHWM:")
		if err != nil {
			return
		}
		p.peak = max(p.peak, int64(kib)<<10)
	}
}

func (p *process) wait() error {
	err := p.cmd.Wait()
	<-p.ended
	switch log := bytes.TrimSpace(p.stderr.Bytes()); {
	case err != nil:
		return fmt.Errorf("%s: %w\n%s", p.name, err, log[bytes.LastIndexByte(log, '\n')+1:])
	case p.peak == 0:
		return fmt.Errorf("the peak memory of %s is not in /proc: this benchmark needs Linux", p.name)
	}
	return nil
}
