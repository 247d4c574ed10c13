"""The kinds of step, one in each file."""
