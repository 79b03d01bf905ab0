"""Exact draws, made on the host."""
