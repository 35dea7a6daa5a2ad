package main

import (
	"fmt"
	"reflect"
	"sync"
)

// A handle names a Go value that Python holds. Zero names none. Numbers are never used twice and,
// unlike with cgo.Handle, a stale one is an error and no panic.
type handle uint64

var handles = struct {
	sync.Mutex
	last   handle
	values map[handle]any
}{values: map[handle]any{}}

// hold keeps value alive until Python releases the handle.
func hold(value any) handle {
	handles.Lock()
	defer handles.Unlock()
	handles.last++
	handles.values[handles.last] = value
	return handles.last
}

// lookup returns the value that h names.
func lookup[T any](h handle) (T, error) {
	handles.Lock()
	defer handles.Unlock()
	value, ok := handles.values[h].(T)
	if !ok {
		return value, fmt.Errorf("handle %d is closed, or is no %v", h, reflect.TypeFor[T]())
	}
	return value, nil
}

// release forgets h, and calls its value's release method if it has one. That method runs in
// Python's finalizers, so it must not block.
func release(h handle) {
	handles.Lock()
	value := handles.values[h]
	delete(handles.values, h)
	handles.Unlock()
	if r, ok := value.(interface{ release() }); ok {
		r.release()
	}
}

type handleCount struct {
	Count int `json:"count"`
}

func init() {
	// Tests find leaks with this.
	register("handles.count", func(struct{}) (handleCount, error) {
		handles.Lock()
		defer handles.Unlock()
		return handleCount{len(handles.values)}, nil
	})
}
