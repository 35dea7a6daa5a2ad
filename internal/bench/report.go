package bench

import (
	"fmt"
	"io"
	"text/tabwriter"
)

// A Report holds the best of several trials of each time. All are on one thread, unless named
// otherwise, and a time that this machine cannot measure is left out.
type Report struct {
	Config
	Survivors  int    `json:"survivors"`
	Kernel     string `json:"kernel"`
	Parameters string `json:"parameters"`
	Rounds     int    `json:"rounds"`

	// Exact says that in every round the unmasked integers were the sum of the clients' own.
	Exact bool `json:"exact"`
	// MaxError is the largest distance of the resulting model from the weighted mean in float64.
	MaxError float64 `json:"max_error"`

	// Client is the time to check the offer, quantize, share, mask and encode.
	Client           Milliseconds `json:"client_ms"`
	ClientPortable   Milliseconds `json:"client_portable_ms"`
	ClientAVX2       Milliseconds `json:"client_avx2_ms,omitempty"`
	ClientTwoThreads Milliseconds `json:"client_two_threads_ms,omitempty"`
	Quantize         Milliseconds `json:"quantize_ms"`   // part of Client
	ModelHash        Milliseconds `json:"model_hash_ms"` // not part of Client: paid on receiving a model
	AESPass          Milliseconds `json:"aes_pass_ms"`
	UploadBytes      int          `json:"upload_bytes"`
	PlainBytes       int          `json:"plain_bytes"`

	Decryptor      Milliseconds `json:"decryptor_ms"`
	DecryptorBytes int          `json:"decryptor_bytes"` // in and out

	// Server is the whole round, from hashing the model to the new model.
	Server    Milliseconds `json:"server_ms"`
	ServerAdd Milliseconds `json:"server_add_ms"` // for each upload; part of Server
}

func (r *Report) add(o outcome) {
	r.Rounds++
	r.Threshold, r.Parameters = o.params.Config().Threshold, o.params.String()
	r.Exact, r.MaxError = r.Exact && o.exact, max(r.MaxError, o.maxError)
	r.UploadBytes, r.DecryptorBytes = o.uploadBytes, o.decryptorBytes
	r.Decryptor.keepBest(o.decryptor)
	r.Server.keepBest(o.server)
	r.ServerAdd.keepBest(o.add)
}

// WriteText writes r as a table.
func (r Report) WriteText(w io.Writer) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "%d values of %d bits, %d of %d clients, %d decryptors with threshold %d\n",
		r.Length, r.Bits, r.Survivors, r.Clients, r.Decryptors, r.Threshold)
	fmt.Fprintf(t, "%s\n%s kernels, one thread, best times\n\n", r.Parameters, r.Kernel)
	line := func(name string, ms Milliseconds, note string, args ...any) {
		if ms > 0 {
			fmt.Fprintf(t, "%s\t%9.2f ms\t%s\n", name, ms, fmt.Sprintf(note, args...))
		}
	}
	line("client", r.Client, "quantize, share, mask and encode: %.1f times an AES pass", r.Client/r.AESPass)
	line("  quantizing alone", r.Quantize, "%.0f%% of the client", 100*r.Quantize/r.Client)
	line("  on two threads", r.ClientTwoThreads, "%.2f times as fast", r.Client/r.ClientTwoThreads)
	line("  with AVX2 alone", r.ClientAVX2, "%.1f times as fast as the portable path", r.ClientPortable/r.ClientAVX2)
	line("  portable path", r.ClientPortable, "%.1f times the client's time", r.ClientPortable/r.Client)
	line("model hash", r.ModelHash, "on receiving a model; not in the client's time")
	line("AES pass", r.AESPass, "AES-CTR and add, over as many 32-bit words")
	line("decryptor", r.Decryptor, "%d bytes in and out", r.DecryptorBytes)
	line("server", r.Server, "the whole round; %.2f ms for each upload", r.ServerAdd)
	fmt.Fprintf(t, "\nAn upload has %d bytes, %.3f times plain float32.\n", r.UploadBytes, float64(r.UploadBytes)/float64(r.PlainBytes))
	if r.Exact {
		fmt.Fprintf(t, "The sum was exact in every round (%d run), and the mean within %.1e of float64's.\n", r.Rounds, r.MaxError)
	} else {
		fmt.Fprintln(t, "The sum was WRONG.")
	}
	return t.Flush()
}
