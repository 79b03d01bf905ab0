"""Laplace's method for a latent Gaussian field."""
