// Package nodename holds the rule for the names of clients and decryptors.
package nodename

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxName = 128

// Check refuses a name that would not show as itself in a log or a page.
func Check(name string) error {
	unprintable := func(r rune) bool { return !unicode.IsPrint(r) }
	switch {
	case name == "":
		return errors.New("the name is empty")
	case len(name) > maxName:
		return fmt.Errorf("name %.20q... is longer than %d bytes", name, maxName)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unprintable):
		return fmt.Errorf("name %q has a character that cannot be printed", name)
	}
	return nil
}

// CheckWord is [Check] for the name of an identity, which must also fit a roster's line.
func CheckWord(name string) error {
	if err := Check(name); err != nil {
		return err
	}
	if strings.ContainsFunc(name, unicode.IsSpace) || strings.Contains(name, "#") {
		return fmt.Errorf("name %q must be one word, without #", name)
	}
	return nil
}
