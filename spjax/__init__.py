"""Fast, differentiable inference for spatial point processes."""

from spjax import datasets
from spjax.analysis.batch import Fits
from spjax.analysis.fitting import fit, fit_batch
from spjax.analysis.layers import initialize, loss, prepare
from spjax.analysis.operations import gaussian_field, superpose, thin
from spjax.analysis.result import Fit
from spjax.analysis.simulation import chain, simulate
from spjax.errors import FitWarning, InputError
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.contrast import MinimumContrast
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.base import Poisson
from spjax.models.cluster import MaternCluster, ShotNoise, Thomas
from spjax.models.covariances import Exponential, Gaussian, Matern
from spjax.models.cox import LGCP, MixedPoisson
from spjax.models.formula import Formula
from spjax.models.gibbs import Gibbs
from spjax.models.interactions.steps import Strauss
from spjax.simulation.fields import GaussianField
from spjax.simulation.perfect import Perfect
from spjax.simulation.samplers import BirthDeath, ContinuousTime, Metropolis, Tempering

__version__ = "0.1.0"

__all__ = [
    "LGCP",
    "BirthDeath",
    "CompositeLikelihood",
    "ContinuousTime",
    "Exponential",
    "Fit",
    "FitWarning",
    "Fits",
    "Formula",
    "Gaussian",
    "GaussianField",
    "Gibbs",
    "InputError",
    "Matern",
    "MaternCluster",
    "Metropolis",
    "MinimumContrast",
    "MixedPoisson",
    "Perfect",
    "PointPattern",
    "Poisson",
    "Pseudolikelihood",
    "Raster",
    "ShotNoise",
    "Strauss",
    "Tempering",
    "Thomas",
    "Window",
    "chain",
    "datasets",
    "fit",
    "fit_batch",
    "gaussian_field",
    "initialize",
    "loss",
    "prepare",
    "simulate",
    "superpose",
    "thin",
]
