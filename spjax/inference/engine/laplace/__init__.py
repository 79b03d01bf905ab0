"""Laplace's method: any `Likelihood`, with Gaussian effects integrated out."""
