package pedersen

import "testing"

func TestSumOpens(t *testing.T) {
	a, _ := Commit([]int32{1, -2, 3}, 3, 4, ScalarOf(-5))
	b, _ := Commit([]int32{3, -3, 0}, 3, 4, ScalarOf(7))
	total, err := Sum([]Commitment{a, b})
	if err != nil {
		t.Fatal(err)
	}
	opens, err := Opener(total, []int32{4, -5, 3}, 4)
	if err != nil || !opens(ScalarOf(2)) || opens(ScalarOf(3)) {
		t.Fatal("only the sum of the blindings should open the total:", err)
	}
}
