package checkpoint

import (
	"bytes"
	"os"
	"testing"
)

func TestBegunRoundOfVersion1(t *testing.T) {
	f, _, err := Open(t.TempDir(), false, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if got := f.Begun(3); got != 0 {
		t.Errorf("a new folder has begun round %d", got)
	}
	if err := f.Begin(7); err != nil {
		t.Fatal(err)
	}
	written, _ := os.ReadFile(f.begunPath())
	if want, _ := os.ReadFile("testdata/v1.begun"); !bytes.Equal(written, want) || f.Begun(3) != 7 {
		t.Errorf("wrote %q, and read round %d", written, f.Begun(3))
	}
	if err := os.WriteFile(f.begunPath(), written[:10], 0o600); err != nil {
		t.Fatal(err)
	}
	if got := f.Begun(3); got != 4 {
		t.Errorf("a damaged note gives round %d, want the one after the last that was saved", got)
	}
}
