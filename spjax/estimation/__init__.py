"""Losses, solvers and variances, with one file for each method."""
