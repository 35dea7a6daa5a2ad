"""NFSA, Flower's SecAgg+ and plain FedAvg, side by side on the same updates."""
