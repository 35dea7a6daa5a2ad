package study

// A Claim is a gain that the paper reports: its baseline's figure over its own scheme's.
type Claim struct {
	Name  string             `json:"name"`
	Gains map[Source]float64 `json:"gains"`
}

func (l ledger) claims() []Claim {
	var claims []Claim
	add := func(name, metric string, baseline, proposed trial) {
		c := Claim{name, map[Source]float64{}}
		for _, source := range all {
			if above, below := l.best[entry{baseline, source}], l.best[entry{proposed, source}]; above != nil && below != nil {
				c.Gains[source] = above[metric] / below[metric]
			}
		}
		claims = append(claims, c)
	}
	p := l.plan
	shamir, tlss := sharing{true, 64, p.secret, p.holders}, sharing{false, 64, p.secret, p.holders}
	add("holder time, Shamir / TLSS", "holder_ms", shamir, tlss)
	add("holder traffic, Shamir / TLSS", "holder_mib", shamir, tlss)
	add("total time, Shamir / TLSS", "total_ms", shamir, tlss)
	add("total traffic, Shamir / TLSS", "total_mib", shamir, tlss)

	masks := func(packing int) trial { return masking(usual(p.input, packing)) }
	add("masking time, OPA / NFSA-2", "user_ms", masks(1), masks(2))
	add("masking time, OPA / NFSA-4", "user_ms", masks(1), masks(4))
	add("masked bytes, OPA / NFSA-4", "user_mib", masks(1), masks(4))

	rounds := func(packing int) trial { return round{p.model, packing, p.users} }
	add("user time, OPA / NFSA-4", "user_ms", rounds(1), rounds(4))
	add("decryptor time, OPA / NFSA-2", "decryptor_ms", rounds(1), rounds(2))
	add("decryptor traffic, OPA / NFSA-2", "decryptor_mib", rounds(1), rounds(2))
	add("server time, OPA / NFSA-2", "server_ms", rounds(1), rounds(2))
	add("server traffic, OPA / NFSA-2", "server_mib", rounds(1), rounds(2))
	return claims
}
