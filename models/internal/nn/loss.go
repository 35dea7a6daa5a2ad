package nn

import "math"

// NoLabel marks padding, which adds nothing to the loss.
const NoLabel = -1

// A Tally sums up predictions.
type Tally struct {
	Count, Correct int
	Loss           float64 // the sum, in nats
}

// Add adds u to t.
func (t *Tally) Add(u Tally) {
	t.Count += u.Count
	t.Correct += u.Correct
	t.Loss += u.Loss
}

// crossEntropy is softmax followed by the negative log-likelihood.
type crossEntropy struct {
	odds       Batch // exp(logit - top)
	top, total []float32
	best       []int
}

func (e *crossEntropy) forward(logits Batch, labels []int) Tally {
	n := len(labels)
	e.odds.Resize(logits.C, logits.H, logits.W, logits.N)
	e.top, e.total, e.best = resize(e.top, n), resize(e.total, n), resize(e.best, n)
	copy(e.top, logits.plane(0))
	clear(e.best)
	clear(e.total)
	for class := 1; class < logits.C; class++ {
		for i, v := range logits.plane(class) {
			if v > e.top[i] {
				e.top[i], e.best[i] = v, class
			}
		}
	}
	for class := range logits.C {
		odds := e.odds.plane(class)
		for i, v := range logits.plane(class) {
			odds[i] = float32(math.Exp(float64(v - e.top[i])))
			e.total[i] += odds[i]
		}
	}
	var tally Tally
	for i, label := range labels {
		if label == NoLabel {
			continue
		}
		tally.Count++
		tally.Loss += math.Log(float64(e.total[i])) + float64(e.top[i]-logits.Data[label*n+i])
		if label == e.best[i] {
			tally.Correct++
		}
	}
	return tally
}

// backward returns the gradient of the loss divided by count.
func (e *crossEntropy) backward(labels []int, count int) Batch {
	share := 1 / float32(count)
	scales := e.top
	for i, label := range labels {
		scales[i] = 0
		if label != NoLabel {
			scales[i] = share / e.total[i]
			e.odds.Data[label*len(labels)+i] -= e.total[i]
		}
	}
	for class := range e.odds.C {
		odds := e.odds.plane(class)
		for i, scale := range scales {
			odds[i] *= scale
		}
	}
	return e.odds
}
