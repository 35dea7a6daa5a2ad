// Package server has the commands that make or run a study: serve, simulate, charter and privacy.
// They turn flags into a [host.Host], for fl-server and for the Python package alike.
package server
