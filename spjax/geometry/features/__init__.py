"""Covariates that are not rasters, and tables of sites that stand in for a window."""
