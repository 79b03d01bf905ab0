"""Trends that are not formulas, and what all trends share."""
