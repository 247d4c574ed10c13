"""The exact factorizer: a predicate goes in, cores come out."""
