package bench

import (
	"errors"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// ErrWrongSum is for a [Report] that is not exact.
var ErrWrongSum = errors.New("the unmasked sum was wrong: report this as a bug, and try NFSA_KERNEL=portable")

// A Report holds the best of several trials of each time. All are CPU time on one thread, but
// for the two that compare threads. A time that this machine cannot measure is left out.
type Report struct {
	Version int `json:"version"`
	Length  int `json:"length"`
	Clients int `json:"clients"`
	Config
	Survivors  int    `json:"survivors"`
	Kernel     string `json:"kernel"`
	Parameters string `json:"parameters"`
	Rounds     int    `json:"rounds"`

	// Exact says that in every round the unmasked integers were the sum of the clients' own. A
	// compact one passed its checksums, and its mean is as near as rounding allows.
	Exact bool `json:"exact"`
	// MaxError is the largest distance of the resulting model from the weighted mean in float64.
	MaxError float64 `json:"max_error"`
	// Noise is the distance of a compact mean from that one, over the length of its change.
	Noise float64 `json:"noise,omitempty"`

	// Client is the time to check the offer, quantize, share, mask and encode.
	Client           stopwatch.Milliseconds `json:"client_ms"`
	ClientMean       stopwatch.Milliseconds `json:"client_mean_ms"` // over the survivors of a round
	ClientPortable   stopwatch.Milliseconds `json:"client_portable_ms"`
	ClientAVX2       stopwatch.Milliseconds `json:"client_avx2_ms,omitempty"`
	ClientOneThread  stopwatch.Milliseconds `json:"client_one_thread_ms,omitempty"`  // wall time
	ClientTwoThreads stopwatch.Milliseconds `json:"client_two_threads_ms,omitempty"` // wall time
	Quantize         stopwatch.Milliseconds `json:"quantize_ms"`                     // part of Client
	ModelHash        stopwatch.Milliseconds `json:"model_hash_ms"`                   // not part of Client: paid on receiving a model
	AESPass          stopwatch.Milliseconds `json:"aes_pass_ms"`
	UploadBytes      int                    `json:"upload_bytes"`
	PlainBytes       int                    `json:"plain_bytes"`

	Decryptor      stopwatch.Milliseconds `json:"decryptor_ms"`
	DecryptorBytes int                    `json:"decryptor_bytes"` // in and out
	answerBytes    int

	// Server is the whole round, from hashing the model to the new model.
	Server    stopwatch.Milliseconds `json:"server_ms"`
	ServerAdd stopwatch.Milliseconds `json:"server_add_ms"` // for each upload; part of Server
}

func (r *Report) add(o outcome) {
	r.Rounds++
	r.Threshold, r.Packing, r.Parameters = o.params.Config().Threshold, o.params.Config().Packing, o.params.String()
	r.answerBytes = o.params.AnswerSize()
	r.Exact, r.MaxError = r.Exact && o.exact, max(r.MaxError, o.off.worst)
	if r.Compact && o.off.change > 0 {
		r.Noise = max(r.Noise, o.off.rms/o.off.change)
	}
	r.UploadBytes, r.DecryptorBytes = o.uploadBytes, o.decryptorBytes
	r.ClientMean.KeepBest(o.client)
	r.Decryptor.KeepBest(o.decryptor)
	r.Server.KeepBest(o.server)
	r.ServerAdd.KeepBest(o.add)
}

func (r Report) values() string {
	if r.Compact {
		return fmt.Sprintf("%d compact values", r.Length)
	}
	return fmt.Sprintf("%d values of %d bits", r.Length, r.Bits)
}

// WriteText writes r as a table.
func (r Report) WriteText(w io.Writer) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "%s, %d of %d clients, %d decryptors with threshold %d\n",
		r.values(), r.Survivors, r.Clients, r.Decryptors, r.Threshold)
	fmt.Fprintf(t, "%s\n%s kernels, one thread, best CPU times\n\n", r.Parameters, r.Kernel)
	line := func(name string, ms stopwatch.Milliseconds, note string, args ...any) {
		if ms > 0 {
			fmt.Fprintf(t, "%s\t%9.2f ms\t%s\n", name, ms, fmt.Sprintf(note, args...))
		}
	}
	line("client", r.Client, "quantize, share, mask and encode: %.1f times an AES pass", r.Client/r.AESPass)
	line("  in a whole round", r.ClientMean, "the mean over the survivors, with the server sharing the caches")
	line("  quantizing alone", r.Quantize, "%.0f%% of the client", 100*r.Quantize/r.Client)
	line("  on two threads", r.ClientTwoThreads, "wall time: %.2f times as fast as on one", r.ClientOneThread/r.ClientTwoThreads)
	line("  with AVX2 alone", r.ClientAVX2, "%.1f times as fast as the portable path", r.ClientPortable/r.ClientAVX2)
	line("  portable path", r.ClientPortable, "%.1f times the client's time", r.ClientPortable/r.Client)
	line("model hash", r.ModelHash, "on receiving a model; not in the client's time")
	line("AES pass", r.AESPass, "AES-CTR and add, over as many 32-bit words")
	line("decryptor", r.Decryptor, "%d bytes in and out", r.DecryptorBytes)
	line("server", r.Server, "the whole round; %.2f ms for each upload", r.ServerAdd)
	fmt.Fprintf(t, "\nAn upload has %d bytes, %.3f times plain float32.\n", r.UploadBytes, float64(r.UploadBytes)/float64(r.PlainBytes))
	switch {
	case !r.Exact:
		fmt.Fprintln(t, "The sum was WRONG.")
	case r.Compact:
		fmt.Fprintf(t, "The sum passed its checks in every round (%d run). Rounding added noise of %.2g times the mean change.\n", r.Rounds, r.Noise)
	default:
		fmt.Fprintf(t, "The sum was exact in every round (%d run), and the mean within %.1e of float64's.\n", r.Rounds, r.MaxError)
	}
	return t.Flush()
}
