"""Fits of the families that live in space and time."""
