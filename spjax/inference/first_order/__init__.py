"""Composite likelihood and pseudolikelihood, which integrate an intensity over the domain."""
