package status

import (
	"fmt"
	"math"
	"strconv"
	"time"
)

func count[T int | int64](n T) string {
	text := strconv.FormatInt(int64(n), 10)
	for at := len(text) - 3; at > 0 && text[at-1] != '-'; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return count(n) + " " + noun
}

// number has four significant digits at most, and an exponent only where it must.
func number(v float64) string {
	if a := math.Abs(v); a >= 1000 && a < 1e6 {
		return count(int(math.Round(v)))
	}
	return strconv.FormatFloat(v, 'g', 4, 64)
}

// metric shows an accuracy between 0 and 1 as a percentage.
func metric(name string, v float64) string {
	if name == "accuracy" && v >= 0 && v <= 1 {
		return fmt.Sprintf("%.1f%%", 100*v)
	}
	return number(v)
}

func size(bytes int64) string {
	v, unit := float64(bytes), "B"
	for _, next := range []string{"kB", "MB", "GB", "TB", "PB"} {
		if v >= 999.5 {
			v, unit = v/1000, next
		}
	}
	return fmt.Sprintf("%.3g %s", v, unit)
}

func seconds(s float64) string {
	whole := int(math.Round(s))
	switch {
	case s == 0:
		return "0 s"
	case s < 0.0001:
		return "<0.1 ms"
	case s < 0.01:
		return fmt.Sprintf("%.2g ms", 1000*s)
	case s < 0.9995:
		return fmt.Sprintf("%.0f ms", 1000*s)
	case s < 119.5:
		return fmt.Sprintf("%.3g s", s)
	case whole < 3600:
		return fmt.Sprintf("%d min %d s", whole/60, whole%60)
	case whole < 48*3600:
		return fmt.Sprintf("%d h %d min", whole/3600, whole/60%60)
	}
	return fmt.Sprintf("%d d %d h", whole/86400, whole/3600%24)
}

func moment(t time.Time) string { return t.UTC().Format("2 Jan 2006 15:04 UTC") }
