"""Sums, means, extrema and samples of a state."""
