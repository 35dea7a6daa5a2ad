// Package typedpath reads a path as a person types or pastes it where no shell has been over it: in
// a settings file, in the environment, after --flag= or on Windows.
package typedpath

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"unicode"
)

var (
	variable    = regexp.MustCompile(`\$\{(\w+)\}|\$(?:env:)?([A-Za-z_]\w*)|%([A-Za-z_]\w{2,})%`)
	windowsRoot = regexp.MustCompile(`^([A-Za-z]:[\\/]|\\\\)`)
	urlScheme   = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]+://`)

	// A shell's escapes come with a path that is dragged from a Mac's Finder.
	backslashes = strings.NewReplacer(`\ `, " ", `\(`, "(", `\)`, ")", `\&`, "&", `\'`, "'", `\`, "/")
)

// Resolve returns the path that text means. Text that names an existing file means that file.
// Otherwise it loses the quotes and spaces around it, ~ and variables are expanded, and a backslash
// parts folders on every system.
func Resolve(text string) (string, error) {
	if _, err := os.Lstat(text); err == nil {
		return text, nil
	}
	known := existingRoot(text)
	path, err := resolve(text[len(known):], runtime.GOOS == "windows")
	if err != nil {
		return "", fmt.Errorf("the path %#q %w", text, err)
	}
	return known + path, nil
}

// existingRoot returns the longest folder that exists at the start of an absolute path. It may well
// have an odd name, as /home/CORP\ann has.
func existingRoot(text string) string {
	for end := len(text) - 1; end > 0 && filepath.IsAbs(text); end-- {
		if os.IsPathSeparator(text[end]) {
			if _, err := os.Stat(text[:end]); err == nil {
				return text[:end]
			}
		}
	}
	return ""
}

func resolve(text string, windows bool) (string, error) {
	path := Unquote(text)
	if windows {
		path = strings.TrimSuffix(path, `"`) // what "C:\my data\" leaves on a command line
	}
	switch {
	case path == "":
		return "", errors.New("is empty")
	case strings.ContainsFunc(path, unicode.IsControl):
		return "", errors.New("has a control character: in a settings file put a Windows path in 'single quotes', and in Python in an r'raw string'")
	case strings.HasPrefix(path, "--"):
		return "", errors.New("looks like a flag: give the flag before it a value")
	case urlScheme.MatchString(path):
		return "", errors.New("is a URL: name a file or folder on this machine")
	case !windows && windowsRoot.MatchString(path):
		return "", errors.New("is one of Windows, and this is not Windows")
	case !windows:
		path = backslashes.Replace(path)
	}
	home, rest, err := cutHome(path)
	if err != nil {
		return "", err
	}
	rest, err = expandVariables(rest)
	return home + rest, err
}

// Unquote removes what pasting leaves around a value: spaces, invisible marks and a pair of quotes.
func Unquote(text string) string {
	blank := func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }
	text = strings.TrimFunc(text, blank)
	for _, pair := range [][2]string{{`"`, `"`}, {"'", "'"}, {"“", "”"}, {"‘", "’"}} {
		if inner, opened := strings.CutPrefix(text, pair[0]); opened && strings.HasSuffix(inner, pair[1]) {
			return strings.TrimFunc(strings.TrimSuffix(inner, pair[1]), blank)
		}
	}
	return text
}

// cutHome returns the folder that a leading ~ or ~name stands for, and the rest of path.
func cutHome(path string) (home, rest string, err error) {
	name, ok := strings.CutPrefix(path, "~")
	if !ok {
		return "", path, nil
	}
	if end := strings.IndexAny(name, `/\`); end >= 0 {
		name, rest = name[:end], name[end:]
	}
	if name == "" {
		if home, err = os.UserHomeDir(); err == nil {
			return filepath.Clean(home), rest, nil
		}
		if account, err := user.Current(); err == nil && account.HomeDir != "" { // a service may have no HOME
			return account.HomeDir, rest, nil
		}
		return "", "", fmt.Errorf("starts with ~, but %w: write the folder out", err)
	}
	account, err := user.Lookup(name)
	if err != nil {
		return "", "", fmt.Errorf("starts with the home of %q, who is no user here: start it with ~/ for your own, or with ./", name)
	}
	return account.HomeDir, rest, nil
}

// expandVariables refuses a variable that is not set. One in lower case may be a part of a name.
func expandVariables(path string) (_ string, err error) {
	path = variable.ReplaceAllStringFunc(path, func(match string) string {
		name := strings.Join(variable.FindStringSubmatch(match)[1:], "")
		value := os.Getenv(name)
		if value != "" {
			return value
		}
		if name == strings.ToUpper(name) || strings.HasPrefix(match, "${") {
			err = fmt.Errorf("has the variable %s, which is not set", name)
		}
		return match
	})
	return path, err
}
