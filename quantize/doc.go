// Package quantize turns a client's update (tensors, a weight and metrics) into a vector of
// small integers, and the sum of such vectors into the weighted mean. There is no range to
// tune, no value is clipped, and no sum can wrap around.
//
// Reach for [NewLayout] first. The server makes a [Layout] for each round and sends it out with
// the model; each client calls [Layout.Encode]; something else, such as package secagg, adds the
// vectors; and the server calls [Layout.Decode]. Hand the resulting [Mean.Ranges] to the next
// round's layout.
//
// docs/spec/quantization.md gives the rule, the formats and what the sum reveals.
package quantize

//go:generate go run -C gen . -out ../kernel_amd64.s -stubs ../kernel_stubs_amd64.go -pkg quantize
