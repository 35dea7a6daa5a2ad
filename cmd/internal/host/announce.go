package host

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/address"
)

// urlOf puts the machine's name in place of "every address", to which no node can connect.
func urlOf(scheme string, listening net.Addr) string {
	if tcp, ok := listening.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		if name, err := os.Hostname(); err == nil {
			return scheme + "://" + net.JoinHostPort(name, strconv.Itoa(tcp.Port))
		}
	}
	return scheme + "://" + listening.String()
}

func (h Host) announce(url, pageURL string, s fl.Status) {
	h.Console.Field("Server", "%s", url)
	switch {
	case h.Certificate != nil:
		h.Console.Field("Certificate", "%s", h.Certificate.Fingerprint())
	case h.Config.Charter != nil:
		if named := h.Config.Charter.Terms().Server; strings.HasPrefix(named.URL, "wss:") {
			h.Console.Field("Certificate", "none here, so a proxy must end TLS at %s", strings.TrimSuffix(named.URL+" with "+named.Certificate, " with "))
			if named.Certificate != "" {
				h.Console.Field("", "Without a proxy, give the --out that fl-server charter had, or --tls-cert and --tls-key.")
			}
		}
	case h.Join != "" && h.Config.Roster == nil:
		h.Console.Field("Join", h.Join, url)
	}
	if h.Config.Charter != nil {
		h.Console.Charter(h.Config.Charter)
	}
	if note := h.unreachable(url); note != "" {
		h.Console.Paragraph("Note", note)
	}
	if h.Alongside == nil && h.hasDecryptors() {
		h.Console.Field("Committee", "the roster's decryptors: no round starts until enough of them have joined")
	}
	if s.Privacy != nil {
		cohort, minSurvivors := h.cohort()
		h.Console.Budget(s, cohort, minSurvivors)
	}
	if pageURL != "" {
		h.Console.Field("Status", "%s", pageURL)
	}
	switch done := s.Totals.Rounds; {
	case done > 0:
		h.Console.Field("Folder", "%s, resumed after round %d", h.Config.Dir, done)
	case h.Config.Resume:
		h.Console.Field("Folder", "%s, which has no round to resume after: starting with round 1", h.Config.Dir)
	default:
		h.Console.Field("Folder", "%s", h.Config.Dir)
	}
	h.Console.Start(s.Totals.Rounds, h.Config.Rounds)
}

// unreachable says so if a server that ends TLS itself, at url, is not where its charter sends the nodes.
// That is no error, since a router or a tunnel may lead there.
func (h Host) unreachable(url string) string {
	if h.Config.Charter == nil || h.Certificate == nil {
		return ""
	}
	named, err := address.Parse(h.Config.Charter.TermsWithoutRoster().Server.URL)
	own, ownErr := address.Parse(url)
	if err != nil || ownErr != nil {
		return ""
	}
	port, hidden := cmp.Or(named.Port(), "443"), address.IsLoopback(own.Hostname()) && !address.IsLoopback(named.Hostname())
	if port == cmp.Or(own.Port(), "443") && !hidden {
		return ""
	}
	return fmt.Sprintf("nodes dial %s. Unless that is forwarded to this server, give --listen :%s", named, port)
}

func (h Host) hasDecryptors() bool {
	if study := h.Config.Charter; study != nil {
		return slices.ContainsFunc(study.TermsWithoutRoster().Committee.Members, func(name string) bool {
			role, _ := study.SeatRole(name)
			return role == charter.RoleDecryptor
		})
	}
	_, plain := h.Config.Aggregation.(fl.Plain)
	return !plain && h.Config.Roster != nil && len(h.Config.Roster.Keys(fl.RoleDecryptor)) > 0
}

// cohort returns 0 for what follows from the clients that come.
func (h Host) cohort() (clients, minSurvivors int) {
	secure, _ := h.Config.Aggregation.(fl.NFSA)
	clients, minSurvivors = cmp.Or(h.Config.ClientsPerRound, h.Config.MinClients), secure.MinSurvivors
	if study := h.Config.Charter; study != nil {
		t := study.Terms()
		clients, minSurvivors = cmp.Or(h.Config.ClientsPerRound, len(t.Clients)), t.MinSurvivors
	}
	if enough := h.Config.Enough; enough > 0 {
		clients = min(cmp.Or(clients, enough), enough)
	}
	return clients, minSurvivors
}

func (h Host) conclude(s fl.Status, runErr error) {
	h.Console.Stop()
	h.Console.Summary(s)
	if steps := s.Totals.Rounds - s.Totals.Failed; steps > 0 && h.Config.Charter.Verifies() {
		h.Console.Field("Verified", "the committee has certified %s, which anyone with the charter can audit", display.Plural(steps, "step"))
	}
	if s.Totals.Rounds > 0 {
		h.Console.Field("Model", "%s", filepath.Join(h.Config.Dir, modelFile))
	}
	if s.Best != nil && s.Best.Round > 0 {
		h.Console.Field("Best model", "%s", filepath.Join(h.Config.Dir, bestFile))
	}
	if h.writeReport(s) {
		h.Console.Field("Report", "%s", filepath.Join(h.Config.Dir, reportFile))
	}
	if runErr != nil && s.Totals.Rounds < s.Rounds {
		h.Console.Field("Resume", "%s", h.Resume)
	}
}
