"""The families that live in space and time."""
