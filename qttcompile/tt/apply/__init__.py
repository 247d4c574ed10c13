"""An operator times a state."""
