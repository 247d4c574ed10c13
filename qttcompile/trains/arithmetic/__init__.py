"""Sums, products and functions of states."""
