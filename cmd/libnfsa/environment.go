package main

import (
	"errors"
	"os"
	"regexp"
	"strings"
)

func init() { register("environment.share", shareEnvironment) }

// ownVariable matches what the core reads from the environment. Go writes a change through to the
// C library, so the rest is left alone.
var ownVariable = regexp.MustCompile(`^(?i:https?_proxy|no_proxy)$|^(SSL_CERT_FILE|SSL_CERT_DIR|HOME|USERPROFILE|NFSA_.*)$`)

type environmentIn struct {
	Entries []byte `json:"entries"` // NAME=VALUE, with zero bytes between them; JSON would take only UTF-8
}

// shareEnvironment brings Go's copy of the environment, which dates from the process's start, up to Python's.
func shareEnvironment(in environmentIn) (_ struct{}, err error) {
	have, want := ownVariables(os.Environ()), ownVariables(strings.Split(string(in.Entries), "\x00"))
	for name := range have {
		if _, kept := want[name]; !kept {
			err = errors.Join(err, os.Unsetenv(name))
		}
	}
	for name, value := range want {
		if os.Getenv(name) != value {
			err = errors.Join(err, os.Setenv(name, value))
		}
	}
	return struct{}{}, err
}

func ownVariables(entries []string) map[string]string {
	variables := map[string]string{}
	for _, entry := range entries {
		if name, value, _ := strings.Cut(entry, "="); ownVariable.MatchString(name) {
			variables[name] = value
		}
	}
	return variables
}
