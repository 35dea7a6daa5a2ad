// Package pedersen commits to vectors of integers. The [Sum] of their commitments is opened by the sum of the
// vectors with the sum of the blindings, and by nothing else in range. A commitment says nothing of its vector.
// The group is that of prime order on edwards25519. docs/spec/commitments.md has the mathematics.
//
// # What timing leaks
//
// The sequence of operations in [Commit] depends only on the number of values, the bound and the width, unless a
// value is beyond the bound. The blinding picks no branch and no address.
//
// The values do pick addresses: each piece of a value names a bucket by its magnitude, and operands by its sign.
// So a program that shares the processor's caches may learn values. From afar, only the total time shows. It is
// longer when many buckets are in use: values that fill their bound took 7% to 14% longer than zeros, on a busy server.
// No privacy budget covers either leak.
//
// [Opener], [Sum] and [Commitment.Check] are for public data, and their time depends on it.
//
// # Cost
//
// A long vector takes about one addition of points for every 12 bits of its values, counted up to the bound.
// Generators are derived on first use and kept. Each has 120 bytes, and serves one scalar's worth of values.
// All functions are safe for concurrent use, and spread their work over the processors.
package pedersen
