"""Fast, differentiable inference for spatial point processes."""

from spjax import datasets
from spjax.analysis.batch import Fits
from spjax.analysis.fitting import fit, fit_batch
from spjax.analysis.layers import initialize, loss, prepare
from spjax.analysis.result import Fit
from spjax.errors import FitWarning, InputError
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.contrast import MinimumContrast
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.base import Poisson
from spjax.models.cluster import Thomas
from spjax.models.formula import Formula
from spjax.models.gibbs import Gibbs
from spjax.models.interactions.steps import Strauss

__version__ = "0.1.0"

__all__ = [
    "CompositeLikelihood",
    "Fit",
    "FitWarning",
    "Fits",
    "Formula",
    "Gibbs",
    "InputError",
    "MinimumContrast",
    "PointPattern",
    "Poisson",
    "Pseudolikelihood",
    "Raster",
    "Strauss",
    "Thomas",
    "Window",
    "datasets",
    "fit",
    "fit_batch",
    "initialize",
    "loss",
    "prepare",
]
