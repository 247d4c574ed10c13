"""Numerics on trains, which know no axis names. `train.py` has the value that all layers share."""
