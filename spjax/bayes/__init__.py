"""Bayesian inference: priors, a kernel for each kind of model, and the loop that runs them."""
