package fl

import (
	"fmt"
	"runtime/debug"
)

// contain is deferred around users' code, and turns a panic there into *err.
func contain(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
	}
}
