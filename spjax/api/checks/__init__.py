"""The public calls that describe a pattern, or check a fit."""
