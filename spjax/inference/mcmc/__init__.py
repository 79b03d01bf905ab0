"""Posteriors: an algorithm for each capability, and the loop that runs them."""
