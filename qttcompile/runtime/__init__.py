"""Programs, and how they are run."""
