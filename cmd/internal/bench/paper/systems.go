package paper

// NFSA returns the paper's own protocol: CRT packing under the mask, and TLSS for the key. Any
// threshold of the decryptors unmask the sum. On plain.Printed it is exactly what the paper prints.
func NFSA(a Arithmetic, c MaskConfig, decryptors, threshold int) (Protocol, error) {
	return overShamir(a, c, decryptors, threshold, TwoLayer)
}

// OPA returns the paper's baseline: One-shot Private Aggregation, by Karthikeyan and
// Polychroniadou, in the semi-honest form that the paper describes. The server forwards encrypted
// Shamir shares of the key, and there are no proofs. OPA itself has no CRT packing: set c.Packing
// to 1, unless the aim is to give it another protocol's ring.
func OPA(a Arithmetic, c MaskConfig, decryptors, threshold int) (Protocol, error) {
	return overShamir(a, c, decryptors, threshold, Forwarded)
}

func overShamir(a Arithmetic, c MaskConfig, decryptors, threshold int, share func(Splitter) Sharing) (Protocol, error) {
	mask, err := a.Mask(c)
	if err != nil {
		return Protocol{}, err
	}
	splitter, err := Shamir(mask.Keys(), decryptors, threshold)
	return Protocol{Mask: mask, Sharing: share(splitter)}, err
}
