package cache

import (
	"errors"
	"testing"
)

func TestMapRemembersValuesUpToItsLimit(t *testing.T) {
	m, calls := New[int, int](3), 0
	square := func(k int) (int, error) {
		if calls++; k < 0 {
			return 0, errors.New("negative")
		}
		return k * k, nil
	}
	for _, k := range []int{1, 2, -1, 3, 1, 2, -1, 3, 4, 5, 5} {
		if v, err := m.Get(k, square); (err != nil) != (k < 0) || k >= 0 && v != k*k {
			t.Errorf("key %d gives %d, with error %v", k, v, err)
		}
	}
	if calls != 7 || len(m.entries) != 3 {
		t.Errorf("%d calls and %d entries, want 7 and 3", calls, len(m.entries))
	}
}
