"""Determinantal processes: regular patterns whose moments have closed forms."""
