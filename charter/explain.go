package charter

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

const lineWidth = 100

// Guarantee says in a sentence or two what the charter promises, and on what condition.
func (c *Charter) Guarantee() string {
	if c.check() != nil {
		return ""
	}
	t := c.terms
	sums := fmt.Sprintf("Whatever the server does, it opens at most %s in a round, for %s at most, "+
		"and each sum holds the uploads of at least %d honest sites, provided that %s and %s of the committee's %d side with it.",
		t.sumsOfARound(), count(t.Rounds, "round"), t.MinSurvivors-*t.CorruptClients, atMost(*t.CorruptClients, "site"), atMost(t.corruptMembers(), "member"), len(t.Committee.Members))
	if t.Verify != nil {
		sums += " " + t.verifyGuarantee()
	}
	if c.plan == nil {
		return sums
	}
	return sums + " " + c.plan.Guarantee()
}

func (t Terms) sumsOfARound() string {
	updates := "one sum of updates"
	if t.surveys() {
		updates += " (whose peaks may go ahead, in a sum of their own)"
	}
	switch {
	case !t.Trains():
		return "one sum of replies to a query"
	case t.Aggregation.Groups != 0:
		return fmt.Sprintf("%d sums of updates and %[1]d of evaluations, with no honest upload in two of them,", t.Aggregation.Groups)
	case len(t.SummedReplies) > 0:
		return updates + " or of replies to a query, and one of evaluations,"
	}
	return updates + " and one of evaluations"
}

// corruptMembers returns how many members may side with the server, given that those who are sites
// count against the corrupt clients too.
func (t Terms) corruptMembers() int {
	return min(t.Committee.Withstands, len(t.Committee.Members)-t.sitesSeated()+*t.CorruptClients)
}

func (t Terms) sitesSeated() (sites int) {
	for _, name := range t.Committee.Members {
		if _, ok := t.Clients[name]; ok {
			sites++
		}
	}
	return sites
}

func atMost(n int, noun string) string {
	if n == 0 {
		return "no " + noun
	}
	return "at most " + count(n, noun)
}

// Explain says in plain words all that a site agrees to, and ends with the fingerprint.
func (c *Charter) Explain() string {
	if c.check() != nil {
		return ""
	}
	t := c.terms
	var page page
	page.section("The promise", c.Guarantee())
	page.section("What it does not cover", t.explainGaps())
	if c.plan != nil {
		page.section("The privacy budget", c.explainPrivacy()...)
	}
	if t.Verify != nil {
		page.section("Verified rounds", t.explainVerify()...)
	}
	page.section("The study", t.explainStudy()...)
	if queries := t.explainQueries(); queries != nil {
		page.section("The queries", queries...)
	}
	if t.Aggregation.Groups != 0 {
		page.section("The groups", t.explainGroups()...)
	}
	page.section("The committee", t.explainCommittee()...)
	page.section("The roster")
	page.list(RoleClient, t.Clients)
	page.list(RoleDecryptor, t.Decryptors)
	page.section("Fingerprint", c.digest.String(),
		"Check that the roster has your own key. Then compare the fingerprint with every other site and decryptor, by some way that the server's operator does not control.")
	return strings.TrimPrefix(page.String(), "\n")
}

const (
	noNoise = "This charter has no privacy budget. A sum has no noise, and can say much about one site: one of only two honest updates can often be taken apart. "
	inClear = "It sees who takes part and when, the names of metrics, and why a site declines."
)

func (t Terms) explainGaps() string {
	if t.Privacy != nil {
		return "The server sees who takes part and when, and how long a site takes, unless the site uploads at a fixed time. " +
			"The promise rests on cryptography, and is for this study alone: another on the same data spends a budget of its own."
	}
	if !t.Trains() {
		return "This charter has no privacy budget. " + queryGaps + " It sees who takes part and when, how long a site takes, and why one declines."
	}
	queries := ""
	if len(t.SummedReplies) > 0 {
		queries = " " + queryGaps
	}
	if t.Verify != nil {
		return noNoise + "The server can subtract what stays constant across rounds, and read a value that few sites send. " + inClear
	}
	bounds := "choose bounds that drown the small sites, "
	if t.Aggregation.FixedRange != 0 {
		bounds = ""
	}
	return noNoise +
		"After round 1 the server chooses the model, and could repeat one, or craft one that draws data out. It can also " + bounds +
		"subtract what stays constant across rounds, and read a value that few sites send. " +
		inClear + queries
}

func (t Terms) explainStudy() []string {
	width := ""
	if t.Aggregation.Bits != 0 && t.Trains() {
		width = fmt.Sprintf(", and %d bits a value", t.Aggregation.Bits)
	}
	if t.Aggregation.Narrow {
		width = ", and 16 bits a value or more"
	}
	if t.Aggregation.Compact && t.Privacy == nil && t.Trains() {
		width = ", and is compact: large tensors are rounded at random to about 8 bits a value"
	}
	model, told := fmt.Sprintf("The model has %d values. Round 1 starts from %s.", t.Model.Values, t.Model.First), "Trainers"
	if !t.Trains() {
		model, told = "It has no model, so no site trains or evaluates.", "Queries"
	}
	lines := []string{
		fmt.Sprintf("Its id is %s. An amendment keeps the id. Another id is a new study, in which every round can be played anew.", t.ID),
		t.Server.explain(),
		model,
		fmt.Sprintf("A sum takes at least %d of the %d sites%s. A site uploads once a round, and keeps a ledger to be sure of it.",
			t.MinSurvivors, len(t.Clients), width),
	}
	if r := t.Aggregation.FixedRange; r != 0 && t.Aggregation.Groups == 0 {
		lines = append(lines, fmt.Sprintf("A site's examples times its change to a value are bounded by %g. Updates far below that are rounded away.", r))
	}
	if len(t.Config) == 0 {
		lines = append(lines, told+" are given an empty config.")
	} else {
		lines = append(lines, told+" are told: "+assignments(t.Config)+".")
	}
	if len(t.FreeConfig) > 0 {
		lines = append(lines, fmt.Sprintf("The server may set these settings or records as it likes, for all sites alike: %q.", t.FreeConfig))
	}
	flower := "In Flower, the server picks among an app's functions to train, and sets the rest of its run config"
	switch {
	case !t.Trains():
		flower = "The server sets the rest of the app's run config"
	case t.Privacy == nil && t.Aggregation.Groups == 0:
		flower = "In Flower, sites are weighted by " + show(t.weight()) + ". The server picks among an app's functions to train, and sets the rest of its run config"
	}
	if t.Verify == nil {
		lines = append(lines, flower+", for all sites alike.")
	}
	if len(t.ClearReplies) > 0 {
		lines = append(lines, fmt.Sprintf("In Flower, a site's replies to these messages reach the server UNMASKED, as often as it asks: %q.", t.ClearReplies))
	}
	if p := t.Plan; p.Strategy != "" {
		strategy := show(p.Strategy)
		if len(p.Options) > 0 {
			strategy += " with " + assignments(p.Options)
		}
		if t.Verify != nil {
			return append(lines, "The committee holds the server to the strategy "+strategy+p.explainBuffers()+". No site can check how it draws cohorts.")
		}
		lines = append(lines, "The server says that it uses the strategy "+strategy+". No site can check that, or how it draws cohorts.")
	}
	return lines
}

func (a Address) explain() string {
	switch {
	case a.URL == "":
		return "It names no server, so a node joins only one on its own machine. Flower has its own connections."
	case a.Certificate != "":
		return fmt.Sprintf("The server is %s, and must show the certificate %s.", show(a.URL), a.Certificate)
	}
	return fmt.Sprintf("The server is %s, and nodes dial no other.", show(a.URL))
}

func (t Terms) explainCommittee() []string {
	c := t.Committee
	lines := []string{
		fmt.Sprintf("Its members are %s. It takes %d of them to open a sum, so %s may be absent, and nobody stands in.",
			strings.Join(c.Members, ", "), c.Threshold, atMost(c.MayBeAbsent, "member")),
		fmt.Sprintf("Its locks withstand %s on the server's side. With more, the server may read every update.", count(c.Withstands, "member")),
	}
	if t.sitesSeated() > 0 {
		lines = append(lines, fmt.Sprintf("A member that is a site counts twice: there, and among the %s that may side with the server.", count(*t.CorruptClients, "site")))
	}
	if len(t.Decryptors) == 0 {
		lines = append(lines, fmt.Sprintf("Rounds stop while %s away. Where sites come and go, put separate, steady decryptors on the roster.",
			map[bool]string{true: "any member is", false: fmt.Sprintf("%d members are", c.MayBeAbsent+1)}[c.MayBeAbsent == 0]))
	}
	return lines
}

// assignments quotes every text in full, since a site must see all that it agrees to.
func assignments[V any](values map[string]V) string {
	var all []string
	for _, key := range slices.Sorted(maps.Keys(values)) {
		value := show(values[key])
		if text, ok := any(values[key]).(string); ok {
			value = fmt.Sprintf("%q", text)
		}
		all = append(all, fmt.Sprintf("%q = %s", key, value))
	}
	return strings.Join(all, ", ")
}

// A page is headings, and paragraphs that are wrapped and indented under them.
type page struct{ strings.Builder }

func (p *page) section(heading string, paragraphs ...string) {
	p.WriteString("\n" + heading + "\n")
	for _, paragraph := range paragraphs {
		line := " "
		for word := range strings.SplitSeq(paragraph, " ") {
			if len(line)+len(word) >= lineWidth && line != " " {
				p.WriteString(line + "\n")
				line = " "
			}
			line += " " + word
		}
		p.WriteString(line + "\n")
	}
}

func (p *page) list(role Role, keys map[string]Key) {
	for _, name := range slices.Sorted(maps.Keys(keys)) {
		fmt.Fprintf(p, "  %-9s %s %v\n", role, name, keys[name])
	}
}
