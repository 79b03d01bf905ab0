"""Pairs of points: finding them, correcting for the edge, and summing them by distance."""
