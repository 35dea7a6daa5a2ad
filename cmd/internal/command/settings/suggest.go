package settings

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"
)

// Names returns the name of each flag.
func Names(flags []cli.Flag) []string {
	names := make([]string, len(flags))
	for i, flag := range flags {
		names[i] = flag.Names()[0]
	}
	return names
}

// Nearest returns the name that typed was probably meant to be, or "" if none is close.
func Nearest(typed string, names []string) string {
	typed = strings.Trim(strings.ToLower(strings.ReplaceAll(typed, "_", "-")), "- ")
	if typed == "privacy" && slices.Contains(names, "epsilon") { // the name of its Go field and its charter's table
		return "epsilon"
	}
	nearest, least := "", 2+len(typed)/4
	for _, name := range names {
		distance := smetrics.WagnerFischer(typed, name, 1, 1, 1)
		if len(typed) >= 4 && (strings.Contains(name, typed) || strings.HasSuffix(typed, "-"+name)) {
			distance = min(distance, 2)
		}
		if distance < least {
			nearest, least = name, distance
		}
	}
	return nearest
}
