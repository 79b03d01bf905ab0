"""Summaries, maps, residuals and forecasts in space and time."""
