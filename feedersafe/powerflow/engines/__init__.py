"""The two ways to solve a feeder: OpenDSS itself, and a fast engine built from its matrices."""
