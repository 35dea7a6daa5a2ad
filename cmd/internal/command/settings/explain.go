package settings

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/BurntSushi/toml"
)

func describe(value any) string {
	switch value.(type) {
	case string:
		return fmt.Sprintf("%q", value)
	case bool, int64, float64:
		return fmt.Sprint(value)
	case map[string]any:
		return "a table"
	case time.Time:
		return "a date"
	}
	return "a list"
}

func unknownKey(key string, value any, names []string, command string) error {
	if near := Nearest(key, names); near != "" {
		return fmt.Errorf("unknown key %q: did you mean %q?", key, near)
	}
	if _, ok := value.(map[string]any); ok {
		return fmt.Errorf("unknown table [%s]: put each flag's name at the top of the file, under no heading", key)
	}
	return fmt.Errorf("unknown key %q: the keys are the flags in %s --help", key, command)
}

// explainSyntax quotes the line at fault, with any invisible or typographic character spelled out.
func explainSyntax(err error, text string) error {
	syntax, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return err
	}
	number := strings.Count(text[:min(syntax.Position.Start, len(text))], "\n")
	line := strings.Split(text, "\n")[number]
	hint := ""
	switch {
	case strings.ContainsAny(line, "“”‘’"):
		hint = "; use straight quotes"
	case strings.Contains(line, "\u00a0"):
		hint = "; replace the no-break space with a plain one"
	case strings.Contains(line, `\`):
		hint = `; put a Windows path in 'single quotes'`
	}
	return fmt.Errorf("line %d, %.100q: %s%s", number+1, line, syntax.Message, hint)
}
