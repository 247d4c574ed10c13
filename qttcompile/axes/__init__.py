"""Axes, digits and layouts: plain integers, no torch."""
