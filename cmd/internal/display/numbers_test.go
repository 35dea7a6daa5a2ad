package display

import "testing"

func TestUnits(t *testing.T) {
	for _, c := range [][2]string{
		{Count(-123456), "-123,456"}, {Size(999), "999 B"}, {Size(999_600), "1 MB"}, {Size(3_271_488), "3.27 MB"},
		{Seconds(0.00042), "0.42 ms"}, {Seconds(0.9996), "1 s"}, {Seconds(119.6), "2 min 0 s"}, {Seconds(7 * 86400), "7 d 0 h"},
		{Metric("accuracy", 0.5), "50.0%"}, {Metric("accuracy", 50), "50"}, {Metric("loss", 0.5), "0.5"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
}
