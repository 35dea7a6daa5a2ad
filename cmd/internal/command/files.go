package command

import (
	"fmt"
	"os"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
)

// LoadCharter is [fl.LoadCharter], but knows the file that a shell leaves when it redirects a command that fails.
func LoadCharter(path string) (*charter.Charter, error) {
	if info := regularFile(path); info != nil && info.Size() == 0 {
		return nil, fmt.Errorf("charter %s is empty, as > leaves it when fl-server charter fails: make it again or, if the study has begun, take a site's copy", path)
	}
	return fl.LoadCharter(path)
}

// LoadIdentity is [fl.LoadIdentity], but knows keygen's other product, whose owner needs no new identity.
func LoadIdentity(path string) (*fl.Identity, error) {
	identity, err := fl.LoadIdentity(path)
	if err != nil && regularFile(path) != nil {
		if _, notRoster := fl.LoadRoster(path); notRoster == nil {
			return nil, fmt.Errorf("identity %s: this holds only public roster lines: give the secret file from keygen, such as NAME.key", path)
		}
	}
	return identity, err
}

// regularFile returns nil for anything else, such as a pipe, which has no size and can be read only once.
func regularFile(path string) os.FileInfo {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		return info
	}
	return nil
}
