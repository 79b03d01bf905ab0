"""Samplers. Direct ones draw on the host; Markov chains run compiled."""
