package trainers

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
	"unsafe"

	"golang.org/x/sys/windows"
)

var notFoundCodes = []int{9009}

func shell(command string) *exec.Cmd {
	cmd := exec.Command("cmd.exe")
	// cmd.exe has its own rules for quotes. The group keeps Ctrl-C from reaching the trainer.
	cmd.SysProcAttr = &syscall.SysProcAttr{
		CmdLine:       `cmd.exe /d /s /c "` + command + `"`,
		CreationFlags: windows.CREATE_NEW_PROCESS_GROUP,
	}
	return cmd
}

// A family is a job object, whose processes Windows ends when its handle closes, as it does
// however this process ends.
type family struct{ job windows.Handle }

// startFamily makes dir, and starts cmd.
func startFamily(cmd *exec.Cmd, dir string) (*family, error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	job, err := windows.CreateJobObject(nil, nil)
	if err != nil {
		return nil, errors.Join(err, os.Remove(dir))
	}
	f := &family{job}
	if err := f.start(cmd); err != nil {
		f.kill()
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return f, nil
}

func (f *family) start(cmd *exec.Cmd) error {
	var limits windows.JOBOBJECT_EXTENDED_LIMIT_INFORMATION
	limits.BasicLimitInformation.LimitFlags = windows.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
	_, err := windows.SetInformationJobObject(f.job, windows.JobObjectExtendedLimitInformation,
		uintptr(unsafe.Pointer(&limits)), uint32(unsafe.Sizeof(limits)))
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	var assignErr error
	err = cmd.Process.WithHandle(func(process uintptr) {
		assignErr = windows.AssignProcessToJobObject(f.job, windows.Handle(process))
	})
	if err = errors.Join(err, assignErr); err != nil {
		return errors.Join(err, cmd.Process.Kill(), cmd.Wait())
	}
	return nil
}

func (f *family) kill() { _ = windows.CloseHandle(f.job) }
