"""The everyday calls, before a fit and after it."""
