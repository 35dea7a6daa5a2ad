//go:build unix

package trainers

import (
	"io"
	"os/exec"
	"syscall"
)

var notFoundCodes = []int{126, 127}

func shell(command string) *exec.Cmd { return exec.Command("/bin/sh", "-c", command) }

// A family is a process group: the trainer, its children, and a watchdog that leads them. The
// watchdog waits on a pipe that only this process holds open, so it clears up even after kill -9.
type family struct {
	watchdog *exec.Cmd
	lifeline io.Closer
}

const watchdogScript = `trap '' HUP INT TERM; read -r _; rm -rf -- "$1"; kill -s KILL 0`

func startFamily(cmd *exec.Cmd, dir string) (*family, error) {
	watchdog := exec.Command("/bin/sh", "-c", watchdogScript, "nfsa-watchdog", dir)
	watchdog.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	lifeline, err := watchdog.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := watchdog.Start(); err != nil {
		return nil, err
	}
	f := &family{watchdog, lifeline}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: watchdog.Process.Pid}
	if err := cmd.Start(); err != nil {
		f.kill()
		return nil, err
	}
	return f, nil
}

// kill cannot hit a stranger: the group's number stays taken until the watchdog is waited for.
func (f *family) kill() {
	_ = syscall.Kill(-f.watchdog.Process.Pid, syscall.SIGKILL)
	f.lifeline.Close()
	_ = f.watchdog.Wait()
}
