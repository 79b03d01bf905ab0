"""Solvers, padding and chain diagnostics. Nothing here knows of points."""
