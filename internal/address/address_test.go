package address

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		" 127.0.0.1:8080\n":         "ws://127.0.0.1:8080",
		"https://example.org/fl":    "wss://example.org/fl",
		"WS://[::1]:80":             "ws://[::1]:80",
		":8080":                     "",
		"grpc://example.org":        "",
		"ws://user:pass@example.fr": "",
	} {
		if u, err := Parse(text); (err != nil) != (want == "") || err == nil && u.String() != want {
			t.Errorf("%q gave %v and %v, want %q", text, u, err, want)
		}
	}
}
