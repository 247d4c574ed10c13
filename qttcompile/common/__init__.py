"""Errors, settings, argument checks and progress bars."""
