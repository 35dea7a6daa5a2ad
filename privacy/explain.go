package privacy

import (
	"fmt"
	"math"
)

// maxMetricNoise is the fraction of its range beyond which a metric's noise gets a warning.
const maxMetricNoise = 0.1

// Guarantee says in one sentence what the uploads reveal, given that every sum which the server
// opens has its least survivors.
func (p *Plan) Guarantee() string {
	const bound = "The uploads of the whole run are differentially private with epsilon %g and delta %g, "
	if p.Unit == Example {
		return fmt.Sprintf(bound+"between a site's data with any one record and without it.", p.Epsilon, p.Delta)
	}
	return fmt.Sprintf(bound+"between a site's contribution and a zero one; between any two sets of its data, epsilon is %.3g.",
		p.Epsilon, p.Delta, roundUp(p.ReplacementEpsilon()))
}

// roundUp keeps three digits.
func roundUp(x float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(max(x, minEpsilon)))-2)
	return math.Ceil(x/unit) * unit
}

// Surplus returns by what factor a full cohort's noise exceeds what the budget needs. That is the
// price of letting clients drop out, and of the corrupt ones.
func (p *Plan) Surplus(cohort, minSurvivors int) float64 {
	return math.Sqrt(float64(cohort) / float64(minSurvivors-p.CorruptClients))
}

// contributors returns the number of units that a sum over so many clients is expected to hold.
func (p *Plan) contributors(clients int) float64 {
	if p.Unit == Example {
		return p.SampleRate * float64(p.Examples)
	}
	return float64(clients)
}

// swamping returns the length of all the noise that a run adds to a model of so many values, over
// the furthest that its training could move it. Runs learn little beyond about 1.
func (p *Plan) swamping(values, cohort, minSurvivors int) float64 {
	return p.Multiplier * p.Surplus(cohort, minSurvivors) * math.Sqrt(float64(values)/float64(p.Rounds)) / p.contributors(cohort)
}

// MetricNoise returns the deviation of a metric's mean by client, as a fraction of its range. By
// example it is 0, since the number of test examples is not known.
func (p *Plan) MetricNoise(evaluate bool, cohort, minSurvivors int) float64 {
	if p.Unit != Client {
		return 0
	}
	parts := float64(len(p.Metrics))
	if !evaluate {
		parts /= metricsShare
	}
	return p.Charge(evaluate, 1).Multiplier * p.Surplus(cohort, minSurvivors) * math.Sqrt(parts) / float64(cohort)
}

// Warnings says what will plainly spoil training, and what to change. values is 0 if it is not known.
func (p *Plan) Warnings(values, cohort, minSurvivors int) (warnings []string) {
	if ratio := p.swamping(values, cohort, minSurvivors); ratio > 1 {
		remedy := fmt.Sprintf("about %.0f clients a round or more, the unit %q if they are few", math.Ceil(ratio*float64(cohort)), Example)
		if p.Unit == Example {
			remedy = "more examples, a higher sample rate"
		}
		warnings = append(warnings, fmt.Sprintf("the noise will swamp the signal: over the run it is %.1f times as long as the most that training can move the model. "+
			"Use %s, a model of fewer than %.0f values, or a larger epsilon", ratio, remedy, float64(values)/(ratio*ratio)))
	}
	if usual := MinSurvivors(cohort, p.CorruptClients); minSurvivors < usual && usual <= cohort {
		warnings = append(warnings, fmt.Sprintf("a minimum of %d survivors among %d clients costs %.0f%% more noise than the default of %d: raise it, unless that many drop out",
			minSurvivors, cohort, 100*(p.Surplus(cohort, minSurvivors)/p.Surplus(cohort, usual)-1), usual))
	}
	if units := max(cohort, p.Examples); p.Delta*float64(units) > 1 {
		warnings = append(warnings, fmt.Sprintf("delta is %g, which among %d %ss allows one to be revealed outright: use less than %.1g", p.Delta, units, p.Unit, 1/float64(units)))
	}
	return warnings
}

// EvaluationWarnings is [Plan.Warnings] for evaluations, whose cohort may be of another size.
func (p *Plan) EvaluationWarnings(cohort, minSurvivors int) []string {
	noise := p.MetricNoise(true, cohort, minSurvivors)
	if noise <= maxMetricNoise {
		return nil
	}
	honest := noise / maxMetricNoise * float64(cohort) / p.Surplus(cohort, minSurvivors)
	return []string{fmt.Sprintf("evaluation will say little: among %d clients, a metric's noise is %.0f%% of its range. "+
		"Use a minimum of %.0f survivors or more, or fewer metrics or evaluations, or test the model on public data",
		cohort, 100*noise, math.Ceil(honest)+float64(p.CorruptClients))}
}

// Warnings returns those of the plan for a run of such sums, and says so if slots for training are too coarse.
func (l *Layout) Warnings() []string {
	if l.evaluate {
		return l.plan.EvaluationWarnings(l.slots.Clients, l.slots.MinSurvivors)
	}
	warnings := l.plan.Warnings(l.values, l.slots.Clients, l.slots.MinSurvivors)
	if overhead := l.Overhead(); overhead >= FineEnough {
		warnings = append(warnings, fmt.Sprintf("even the widest slots are coarse for %d values and a sum this large, which costs %.0f%% more noise: use less of either", l.values, 100*overhead))
	}
	return warnings
}
