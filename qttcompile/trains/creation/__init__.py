"""The ways to make a state: from cores, arrays, functions, formulas and predicates."""
