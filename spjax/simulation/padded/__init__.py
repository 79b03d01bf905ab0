"""Patterns of a fixed capacity, drawn in compiled code."""
