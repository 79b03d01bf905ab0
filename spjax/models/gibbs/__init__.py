"""Gibbs processes: their interactions, and whether they exist."""
