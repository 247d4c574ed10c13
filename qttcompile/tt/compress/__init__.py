"""One compressor for each guarantee: exact, entrywise and in the 2-norm."""
