// Package secagg sums vectors of integers so that the server learns the sum and
// nothing else. It implements NFSA (Yufei Zhou, CCS 2026), on bytes alone: the
// caller carries the messages.
//
// Start with [Plan] and [NewRound]. A round has three roles and one message from each:
//
//	client     Client.Mask        one upload, to the server
//	server     Server.Add         for each upload; then Server.Request, to the committee
//	decryptor  Decryptor.Answer   one answer, to the server
//	server     Server.AddAnswer   for each answer; then Server.Sum
//
// Any client may drop out, and any decryptor while a threshold of them answer.
//
// The guarantee holds against a server that follows the protocol, even together
// with fewer than [Config.CollusionThreshold] decryptors. The caller must authenticate the
// committee's keys, and keep uploads and answers private on their way. Against a server that
// cheats, use package charter, which builds on [Decryptor.AnswerLocked] and [Stamp]. The code
// has not been audited; SECURITY.md says what is not protected, and
// docs/spec/protocol.md specifies every byte.
package secagg

import "errors"

// These errors mark the outcomes that a caller may want to wait out or retry.
// They come wrapped with the details; test for them with [errors.Is].
var (
	// ErrClosed refuses an upload that comes after [Server.Request].
	ErrClosed = errors.New("the round is closed to uploads")
	// ErrTooFewSurvivors refuses to reveal a sum over fewer clients than MinSurvivors.
	ErrTooFewSurvivors = errors.New("too few survivors")
	// ErrTooFewAnswers means that fewer decryptors than the threshold have answered.
	ErrTooFewAnswers = errors.New("too few answers")
	// ErrCorrupt means that the sum failed its checks. More answers may mend it.
	ErrCorrupt = errors.New("an answer or an upload is wrong, and the spare answers cannot correct it")
)
