"""Results in space and time."""
