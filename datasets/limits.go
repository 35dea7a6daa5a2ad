package datasets

import "fmt"

// Limits on what files may claim or expand to. docs/guide/data.md lists them.
const (
	maxFileSize     = 8 << 30   // one file, after gunzip
	maxTextSize     = 256 << 20 // one text file, or one LEAF user's windows
	maxManifestSize = 64 << 10
	maxTokenSize    = 64 << 10 // one JSON string or number
	maxNesting      = 32       // JSON arrays and objects
	maxSamples      = 1 << 24  // in one file
	maxSide         = 1024     // an image's height or width
	maxPixels       = 16 << 30 // all images that one call loads
	maxClasses      = 1 << 16
	maxClients      = 1 << 20
	maxFolderDepth  = 3 // searched below the folder given
)

var (
	errTooManySamples = fmt.Errorf("the file holds more than the limit of %d samples", maxSamples)
	errTooLarge       = overLimit(maxFileSize)
)

func overLimit(limit int64) error {
	n, unit := limit>>10, "KiB"
	for _, larger := range []string{"MiB", "GiB"} {
		if n >= 1<<10 {
			n, unit = n>>10, larger
		}
	}
	return fmt.Errorf("the file holds more than the limit of %d %s", n, unit)
}
