package kernel

func active() *routines { return nil }
