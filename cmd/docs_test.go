//go:build unix

package cmd_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"
)

var (
	codeBlock = regexp.MustCompile("(?s)```\\w+\n(.*?)```")
	flagName  = regexp.MustCompile(`--[a-z][a-z0-9-]*`)
)

func readDoc(ts *testscript.TestScript, name string) string {
	return ts.ReadFile(filepath.Join(ts.Getenv("ROOT"), "docs", name))
}

// snippet DOC TEXT FILE [OLD NEW]... saves the first code block in DOC that holds TEXT, with each
// OLD replaced. No example address may be left in it.
func snippet(ts *testscript.TestScript, args []string) {
	blocks := codeBlock.FindAllStringSubmatch(readDoc(ts, args[0]), -1)
	i := slices.IndexFunc(blocks, func(block []string) bool { return strings.Contains(block[1], args[1]) })
	if i < 0 {
		ts.Fatalf("no code block holds that text")
	}
	code := blocks[i][1]
	for pair := range slices.Chunk(args[3:], 2) {
		if !strings.Contains(code, pair[0]) {
			ts.Fatalf("%q is not in:\n%s", pair[0], code)
		}
		code = strings.ReplaceAll(code, pair[0], pair[1])
	}
	if strings.Contains(code, "example.org") {
		ts.Fatalf("the snippet would leave loopback:\n%s", code)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[2]), []byte(code), 0o777))
}

// documents FILE DOC... wants each flag that FILE names in the first DOC, and no others in any.
func documents(ts *testscript.TestScript, args []string) {
	flags := flagName.FindAllString(ts.ReadFile(args[0]), -1)
	for i, doc := range args[1:] {
		named := flagName.FindAllString(readDoc(ts, doc), -1)
		for _, flag := range flags {
			if i == 0 && !slices.Contains(named, flag) {
				ts.Fatalf("%s lacks %s", doc, flag)
			}
		}
		for _, flag := range named {
			if flag != "--help" && !slices.Contains(flags, flag) {
				ts.Fatalf("%s names %s, which no command has", doc, flag)
			}
		}
	}
}
