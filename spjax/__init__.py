"""Fast, differentiable inference for spatial point processes."""

from spjax import datasets
from spjax.analysis.batch import Fits
from spjax.analysis.bootstrap import Bootstrap, bootstrap
from spjax.analysis.comparison import Comparison, compare, wald
from spjax.analysis.fitting import fit, fit_batch
from spjax.analysis.layers import initialize, loss, prepare
from spjax.analysis.mean_intensity import MeanIntensity
from spjax.analysis.operations import gaussian_field, superpose, thin
from spjax.analysis.profile import Profile, profile
from spjax.analysis.result import Fit
from spjax.analysis.simulation import chain, simulate
from spjax.errors import FitWarning, InputError
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.contrast import MinimumContrast
from spjax.estimation.logistic import Logistic
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.geometry.distance import distance_to
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.base import Poisson
from spjax.models.cluster import MaternCluster, ShotNoise, Thomas
from spjax.models.covariances import Exponential, Gaussian, Matern
from spjax.models.cox import LGCP, MixedPoisson
from spjax.models.formula import Formula
from spjax.models.gibbs import Gibbs
from spjax.models.interactions.area import AreaInteraction
from spjax.models.interactions.geyer import Geyer
from spjax.models.interactions.hybrid import Hybrid
from spjax.models.interactions.marked import DiscOverlap
from spjax.models.interactions.multitype import HierarchicalStrauss, MultitypeStrauss
from spjax.models.interactions.ord import Ord
from spjax.models.interactions.smooth import LennardJones, PairPotential, SoftCore, SplinePotential
from spjax.models.interactions.steps import HardCore, Multiscale, Strauss, StraussHardCore
from spjax.simulation.fields import GaussianField
from spjax.simulation.perfect import Perfect
from spjax.simulation.samplers import BirthDeath, ContinuousTime, Metropolis, Tempering

__version__ = "0.1.0"

__all__ = [
    "LGCP",
    "AreaInteraction",
    "BirthDeath",
    "Bootstrap",
    "Comparison",
    "CompositeLikelihood",
    "ContinuousTime",
    "DiscOverlap",
    "Exponential",
    "Fit",
    "FitWarning",
    "Fits",
    "Formula",
    "Gaussian",
    "GaussianField",
    "Geyer",
    "Gibbs",
    "HardCore",
    "HierarchicalStrauss",
    "Hybrid",
    "InputError",
    "LennardJones",
    "Logistic",
    "Matern",
    "MaternCluster",
    "MeanIntensity",
    "Metropolis",
    "MinimumContrast",
    "MixedPoisson",
    "Multiscale",
    "MultitypeStrauss",
    "Ord",
    "PairPotential",
    "Perfect",
    "PointPattern",
    "Poisson",
    "Profile",
    "Pseudolikelihood",
    "Raster",
    "ShotNoise",
    "SoftCore",
    "SplinePotential",
    "Strauss",
    "StraussHardCore",
    "Tempering",
    "Thomas",
    "Window",
    "bootstrap",
    "chain",
    "compare",
    "datasets",
    "distance_to",
    "fit",
    "fit_batch",
    "gaussian_field",
    "initialize",
    "loss",
    "prepare",
    "profile",
    "simulate",
    "superpose",
    "thin",
    "wald",
]
