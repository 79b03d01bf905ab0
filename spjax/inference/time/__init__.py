"""Likelihoods that are given the past."""
