package main

import "github.com/nfsa-fl/nfsa/internal/attendance"

func init() { register("attendance.absentees", findAbsentees) }

type rollIn struct {
	Roll attendance.Roll `json:"roll"`
}

type absenteesOut struct {
	Names []string `json:"names"`
}

func findAbsentees(in rollIn) (absenteesOut, error) { return absenteesOut{in.Roll.Absentees()}, nil }
