"""Matrices: decompositions, precision, threads, devices and the compiled sweeps."""
