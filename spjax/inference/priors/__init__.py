"""Priors, their defaults, and checks of a posterior against them."""
