"""Cross interpolation on bare cores."""
