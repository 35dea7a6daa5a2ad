//go:build unix

package trainers

import (
	"os"
	"os/exec"
	"syscall"
)

var notFoundCodes = []int{126, 127}

func shell(command string) *exec.Cmd { return exec.Command("/bin/sh", "-c", command) }

// A family is a process group, and its folder. The group has the trainer, its children, and a watchdog
// that leads them. A sweeper outside it is there from before the folder is made until the group is gone.
// So they clear up after a kill -9 at any moment.
type family struct{ watchdog, sweeper *guard }

// A guard is a shell that waits for its pipe to close, as that does however this process ends.
type guard struct {
	cmd      *exec.Cmd
	lifeline *os.File
}

const (
	watchdogScript = `kill -s KILL 0`
	// A trainer that is being killed may still finish making one file.
	sweeperScript = `rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }`
)

// startGuard gives the guard held to keep open until it ends.
func startGuard(name, script, dir string, held ...*os.File) (*guard, error) {
	pipe, lifeline, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer pipe.Close()
	cmd := exec.Command("/bin/sh", "-c", `trap '' HUP INT TERM; read -r _; `+script, name, dir)
	cmd.Stdin, cmd.ExtraFiles, cmd.SysProcAttr = pipe, held, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		lifeline.Close()
		return nil, err
	}
	return &guard{cmd, lifeline}, nil
}

// kill cannot hit a stranger: the group's number stays taken until the guard is waited for.
func (g *guard) kill() {
	_ = syscall.Kill(-g.cmd.Process.Pid, syscall.SIGKILL)
	g.release()
}

// release lets the guard do its work, and waits for that.
func (g *guard) release() {
	g.lifeline.Close()
	_ = g.cmd.Wait()
}

// startFamily makes dir, and starts cmd.
func startFamily(cmd *exec.Cmd, dir string) (_ *family, err error) {
	f := new(family)
	if f.sweeper, err = startGuard("nfsa-sweeper", sweeperScript, dir); err != nil {
		return nil, err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		f.sweeper.kill() // whatever is there is not ours
		return nil, err
	}
	if f.watchdog, err = startGuard("nfsa-watchdog", watchdogScript, dir, f.sweeper.lifeline); err != nil {
		f.sweeper.release()
		return nil, err
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: f.watchdog.cmd.Process.Pid}
	if err := cmd.Start(); err != nil {
		f.kill()
		return nil, err
	}
	return f, nil
}

func (f *family) kill() {
	f.watchdog.kill()
	f.sweeper.release()
}
