"""Numerics on bare lists of cores, which know no axis names."""
