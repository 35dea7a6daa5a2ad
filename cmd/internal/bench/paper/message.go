package paper

import "fmt"

// CheckSize reports a message of another size than want.
func CheckSize(message []byte, want int) error {
	if len(message) != want {
		return fmt.Errorf("a message has %d bytes, and should have %d", len(message), want)
	}
	return nil
}

// parseAnswers returns the vector in each answer that is not nil.
func parseAnswers(space Space, answers [][]byte) ([]Vector, error) {
	vectors := make([]Vector, len(answers))
	for m, answer := range answers {
		if answer == nil {
			continue
		}
		vectors[m] = space.Zero()
		if err := vectors[m].Parse(answer); err != nil {
			return nil, fmt.Errorf("the answer of holder %d: %w", m, err)
		}
	}
	return vectors, nil
}
