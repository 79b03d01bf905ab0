"""Two-step fits: the trend first, then the pair correlation."""
