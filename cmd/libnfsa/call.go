package main

import (
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/nfsa-fl/nfsa/charter"
)

// calls is filled by init functions, and only read afterwards.
var calls = map[string]func(packet) (packet, error){}

// register makes f a call. In and Out are structs. Python may run any calls at the same time.
//
// The bytes and tensors in In are Python's memory, and f must not change them. They last until f
// returns or, if Out has handles, until those are released. Those in Out become Python's to
// change: they must not be part of In, nor of anything that Go will read again.
func register[In, Out any](name string, f func(In) (Out, error)) {
	calls[name] = func(request packet) (packet, error) {
		var in In
		if err := request.unpack(&in); err != nil {
			return packet{}, fmt.Errorf("%s: %w", name, err)
		}
		out, err := f(in)
		if err != nil {
			return packet{}, err
		}
		return pack(out)
	}
}

// dispatch runs a call. An error or a panic comes back in the packet's header.
func dispatch(name string, request packet) (reply packet) {
	defer func() {
		if cause := recover(); cause != nil {
			reply = failure(header{Panic: fmt.Sprintf("%s: %v\n\n%s", name, cause, debug.Stack())})
		}
	}()
	call, ok := calls[name]
	if !ok {
		return failure(header{Error: fmt.Sprintf("the nfsa library has no call %q: rebuild or reinstall it", name)})
	}
	reply, err := call(request)
	if err != nil {
		return failure(header{Error: ownNames.Replace(err.Error()), Told: toldOf(err)})
	}
	return reply
}

// A localError names a node's own files, so a server may hear only told.
type localError struct {
	error
	told string
}

func toldOf(err error) string {
	if errors.Is(err, charter.ErrLedger) {
		return charter.ErrLedger.Error()
	}
	local, _ := errors.AsType[localError](err)
	return local.told
}
