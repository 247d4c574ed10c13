"""Stencils on one axis as exact matrices, and their inverses as operators."""
