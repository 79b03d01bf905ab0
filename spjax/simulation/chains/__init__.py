"""Markov chains for Gibbs processes, in compiled loops."""
