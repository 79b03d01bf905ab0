"""Laplace's method, for smooths, random effects and fields."""
