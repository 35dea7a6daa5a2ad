// Package wire is what a server and its nodes say to each other over a websocket. docs/spec/wire.md
// describes the format.
package wire

import (
	"encoding/json"
	"fmt"
	"strings"
	"unicode"
)

// A Kind says what a message is, and so which header it has.
type Kind uint8

// The kinds of message. Their numbers are part of the format.
const (
	KindChallenge Kind = iota + 1 // server: Challenge
	KindHello                     // node: Hello
	KindWelcome                   // server: Welcome
	KindInit                      // server: Task
	KindFit                       // server: Task, and the model
	KindEvaluate                  // server: Task, and the model
	KindUpload                    // node: Upload, and the result
	KindUnmask                    // server: Unmask, and the request
	KindAnswer                    // node: no header, and the answer
	KindDecline                   // node: Reason
	KindRefusal                   // server: Reason; the connection stays
	KindBye                       // server: Bye; the connection ends
	KindStop                      // server: no header; the task has closed without this client
	KindFetch                     // client: no header; it needs the task again, with the whole model
	KindCertify                   // server: Certify, and the claim
	KindSignature                 // member: no header, and its signature
)

var kindNames = [...]string{"", "challenge", "hello", "welcome", "init", "fit", "evaluate", "upload", "unmask", "answer", "decline", "refusal", "bye", "stop", "fetch", "certify", "signature"}

func (k Kind) String() string {
	if k == 0 || int(k) >= len(kindNames) {
		return fmt.Sprintf("kind %d", uint8(k))
	}
	return kindNames[k]
}

// Welcome admits a node.
type Welcome struct {
	Run        string `json:"run"`
	IdleMillis int64  `json:"idle_ms"`
}

// Task asks a client for a first model, an update or an evaluation.
type Task struct {
	Round         int             `json:"round"`
	TimeoutMillis int64           `json:"timeout_ms"`
	Seed          uint64          `json:"seed"`
	Config        json.RawMessage `json:"config,omitempty"`
	// Aggregation is "nfsa" or "none". With "nfsa" comes an offer, and the committee's
	// credentials in the offer's order.
	Aggregation string `json:"aggregation"`
	Offer       []byte `json:"offer,omitempty"`
	Committee   []byte `json:"committee,omitempty"`
	// Model is for a client with FeatureChanges.
	Model *Model `json:"model,omitempty"`
	// Thaw asks for tensors that the round's first sum left out, from the update that the client made for it.
	Thaw bool `json:"thaw,omitempty"`
	// Surveyed asks for the update that the client made for the round's survey.
	Surveyed bool `json:"surveyed,omitempty"`
}

// Model names a model in a task, or the one that a client holds.
type Model struct {
	Round int    `json:"round"` // the last that changed it
	Hash  []byte `json:"hash"`
	// Quick says that the hash, in the label too, is that of a compact run.
	Quick bool `json:"quick,omitempty"`
	// Changes says that the task's body has only the changes to the model that the client holds.
	Changes bool `json:"changes,omitempty"`
	// Skipped is the number of bytes that are left out at the body's start, since they are the client's [Partial].
	Skipped int64 `json:"skipped,omitempty"`
}

// Upload goes with a client's result. Only a plain one has NumExamples, Metrics, and the names of
// the metrics that it has Omitted.
type Upload struct {
	NumExamples int                `json:"num_examples,omitempty"`
	Metrics     map[string]float64 `json:"metrics,omitempty"`
	Omitted     []string           `json:"omitted,omitempty"`
	MaskMicros  int64              `json:"mask_us,omitempty"`
}

// Unmask asks a decryptor for its answer. The body is the request, and then Credentials
// credentials: one for each survivor, if the decryptor's Hello asked for them.
type Unmask struct {
	Round         int   `json:"round"`
	TimeoutMillis int64 `json:"timeout_ms"`
	Evaluate      bool  `json:"evaluate,omitempty"`
	Credentials   int   `json:"credentials,omitempty"`
}

// Certify asks a member to sign a round's step. The body is the model before the step and its memory, as
// safetensors of these sizes, and then the claim. Both are 0 for a member that signed the last step.
type Certify struct {
	Round         int   `json:"round"`
	TimeoutMillis int64 `json:"timeout_ms"`
	Model         int64 `json:"model_bytes,omitempty"`
	Memory        int64 `json:"memory_bytes,omitempty"`
}

// Reason says why a task was declined or a message refused.
type Reason struct {
	Reason string `json:"reason"`
}

// Bye ends a connection.
type Bye struct {
	Code   string `json:"code"`
	Reason string `json:"reason,omitempty"`
}

// The codes of a Bye. A node treats one that it does not know as ByeRetry.
const (
	ByeDone    = "done"    // the run is over
	ByeFailed  = "failed"  // the run ended with an error
	ByeRefused = "refused" // connecting again will not help
	ByeRetry   = "retry"   // connect again
)

// KeyTaken is part of the reason of a ByeRetry to a node whose key another has joined with.
const KeyTaken = "has a key that"

const maxReason = 500

// Clean makes a peer's text fit for one line of a log or a terminal.
func Clean(text string) string {
	if len(text) > maxReason {
		text = text[:maxReason] + "..."
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}
