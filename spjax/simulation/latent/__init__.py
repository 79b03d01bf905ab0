"""A Cox process's parents or field, given its points."""
