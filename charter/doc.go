// Package charter holds the terms that the sites of a study agree on, and the rules by which every
// node enforces them. Under a charter, whatever the server does, each upload enters at most one
// sum, and that sum holds enough honest uploads. It does no I/O: package fl and the Flower plugin
// both go through it.
//
// [New] makes a charter from [Terms], [Charter.Text] writes it, and [Parse] reads it. Most programs
// then only pass it to package fl. One with its own transport carries these bytes:
//
//	member  Party.Seat           once for each decryptor's key
//	server  Charter.NewServer    and then Server.Offer, to the cohort
//	site    Party.Accept         before training, and Offer.Upload after it
//	server  Server.Add           for each upload; then Server.Request, to the committee
//	member  Party.Answer
//	server  Server.AddAnswer     for each answer; then Server.Finish
//
// With [Terms.Verify] the server starts by Charter.NewServerFrom, and a round's training goes on:
//
//	server  Server.Claim         once it has taken its step; then Claim.Bytes, to the committee
//	member  Party.Certify
//	server  Claim.Add            for each signature; then Claim.Standing, for the next round
//
// docs/spec/charter.md specifies the formats, and docs/spec/protocol.md argues the guarantee.
package charter
