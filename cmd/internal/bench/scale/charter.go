package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
)

// A study is a folder with a charter, and with the identity and the ledger of each of its nodes.
type study string

func (s study) charterFile() string { return filepath.Join(string(s), "study.charter") }

func (s study) identityFile(role fl.Role, id int) string {
	return filepath.Join(string(s), fmt.Sprintf("%s-%d.key", role, id))
}

// agree makes the identities, and has fl-server write their charter with the given flags.
func (b bench) agree(ctx context.Context, s study, clients int, terms []string) error {
	var roster strings.Builder
	for role, nodes := range map[fl.Role]int{fl.RoleClient: clients, fl.RoleDecryptor: decryptors} {
		for id := range nodes {
			identity, err := fl.NewIdentity(fmt.Sprintf("%s-%d", role, id))
			if err != nil {
				return err
			}
			if err := identity.Save(s.identityFile(role, id)); err != nil {
				return err
			}
			fmt.Fprintln(&roster, identity.RosterLine(role))
		}
	}
	rosterFile := filepath.Join(string(s), "roster.txt")
	if err := os.WriteFile(rosterFile, []byte(roster.String()), 0o666); err != nil {
		return err
	}

	var log strings.Builder
	write := exec.CommandContext(ctx, b.server, append([]string{"charter", "--roster", rosterFile}, terms...)...)
	write.Stderr = &log
	start := time.Now()
	text, err := write.Output()
	if err != nil {
		return fmt.Errorf("fl-server charter: %w\n%s", err, &log)
	}
	if err := os.WriteFile(s.charterFile(), text, 0o666); err != nil {
		return err
	}
	written := time.Now()
	if _, err := fl.LoadCharter(s.charterFile()); err != nil {
		return err
	}
	fmt.Fprintf(b.out, "  the charter has %.0f kB: %.2f s to write, and %.2f s for a node to read\n",
		float64(len(text))/1e3, written.Sub(start).Seconds(), time.Since(written).Seconds())
	return nil
}

// checkLedgers wants a round in the ledger of every client, since one that drops out has spent it too.
func (s study) checkLedgers(clients, round int) error {
	c, err := fl.LoadCharter(s.charterFile())
	if err != nil {
		return err
	}
	for id := range clients {
		identity, err := fl.LoadIdentity(s.identityFile(fl.RoleClient, id))
		if err != nil {
			return err
		}
		if ledger, err := fl.ReadLedger(c, identity, fl.RoleClient, ""); err != nil {
			return err
		} else if ledger.LastRound != round {
			return fmt.Errorf("the ledger of client %d ends with round %d, and should with %d", id, ledger.LastRound, round)
		}
	}
	return nil
}
