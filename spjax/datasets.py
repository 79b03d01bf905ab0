"""Published point patterns: `load("bei")` gives `.pattern` and `.covariates`."""

from spjax.io.datasets import Dataset, load, names

__all__ = ["Dataset", "load", "names"]
