package command

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"
)

const (
	leastWidth, fullWidth = 60, 110
	usageColumn           = 28
)

// cli's own help sorts headings and flags by name, which buries the ones that matter, and lets
// its lines run past the screen.
func init() { cli.HelpPrinter = printHelp }

func printHelp(w io.Writer, _ string, subject any) {
	cmd, ok := subject.(*cli.Command)
	if !ok {
		app := subject.(*cli.App)
		cmd = &cli.Command{HelpName: app.HelpName, Usage: app.Usage, Description: app.Description, Subcommands: app.Commands, Flags: app.Flags}
	}
	page := helpPage{Writer: w, width: screenWidth(w)}
	page.paragraph("", cmd.HelpName+": "+cmd.Usage)

	commands := subcommands(cmd)
	if len(commands) > 0 {
		fmt.Fprintf(w, "\nUsage: %s COMMAND [flags]\n", cmd.HelpName)
	} else {
		fmt.Fprintf(w, "\nUsage: %s\n", strings.TrimSpace(cmd.HelpName+" [flags] "+cmd.ArgsUsage))
	}
	if cmd.Description != "" {
		fmt.Fprintf(w, "\n%s\n", cmd.Description)
	}
	if len(commands) > 0 {
		fmt.Fprint(w, "\nCommands, each with its own --help:\n")
		for _, sub := range commands {
			page.paragraph(fmt.Sprintf("  %-10s", sub.Name), sub.Usage)
		}
	}
	page.flags(cmd.VisibleFlags())
}

// subcommands leaves out the help command that cli adds.
func subcommands(cmd *cli.Command) []*cli.Command {
	return slices.DeleteFunc(cmd.VisibleCommands(), func(sub *cli.Command) bool { return sub.Name == "help" })
}

func screenWidth(w io.Writer) int {
	if file, ok := w.(*os.File); ok {
		if width, _, err := term.GetSize(int(file.Fd())); err == nil {
			return min(max(width-1, leastWidth), fullWidth)
		}
	}
	return fullWidth
}

type helpPage struct {
	io.Writer
	width int
}

// flags keeps headings, and the flags under each, in the order in which they were declared.
func (p helpPage) flags(flags []cli.Flag) {
	var headings []string
	under := map[string][]cli.Flag{}
	for _, flag := range flags {
		if flag == cli.HelpFlag {
			continue
		}
		heading := cmp.Or(flag.(cli.CategorizableFlag).GetCategory(), "Flags")
		if under[heading] == nil {
			headings = append(headings, heading)
		}
		under[heading] = append(under[heading], flag)
	}
	for _, heading := range headings {
		fmt.Fprintf(p, "\n%s:\n", heading)
		for _, flag := range under[heading] {
			name, usage, _ := strings.Cut(flag.String(), "\t")
			name, _, _ = strings.Cut("  "+name, " [ ") // cli repeats a flag that may be repeated
			if len(name)+2 > usageColumn {
				fmt.Fprintln(p, name)
				name = ""
			}
			p.paragraph(fmt.Sprintf("%-*s", usageColumn, name), usage)
		}
	}
}

// paragraph wraps text to the right of label.
func (p helpPage) paragraph(label, text string) {
	line := label
	for i, word := range strings.Fields(text) {
		if i > 0 && len(line)+1+len(word) > p.width {
			fmt.Fprintln(p, line)
			line = strings.Repeat(" ", len(label))
		} else if i > 0 {
			line += " "
		}
		line += word
	}
	fmt.Fprintln(p, line)
}
