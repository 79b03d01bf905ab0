"""Simulation in space and time."""
