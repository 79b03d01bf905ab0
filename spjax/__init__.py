"""Fast, differentiable inference for spatial point processes."""

from spjax import datasets
from spjax.analysis.batch import Fits
from spjax.analysis.bootstrap import Bootstrap, bootstrap
from spjax.analysis.comparison import Comparison, compare, wald
from spjax.analysis.curves import (
    Curve,
    f_function,
    g_function,
    j_function,
    k_function,
    l_function,
    pair_correlation,
)
from spjax.analysis.envelope import Envelope, envelope
from spjax.analysis.fitting import fit, fit_batch
from spjax.analysis.layers import initialize, loss, prepare
from spjax.analysis.mean_intensity import MeanIntensity
from spjax.analysis.operations import gaussian_field, superpose, thin
from spjax.analysis.profile import Profile, profile
from spjax.analysis.residuals import Residuals
from spjax.analysis.result import Fit
from spjax.analysis.simulation import chain, simulate
from spjax.analysis.smoothing import KernelIntensity, kernel_intensity
from spjax.analysis.validation import HeldOut, cross_validate
from spjax.errors import FitWarning, InputError
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.contrast import MinimumContrast
from spjax.estimation.logistic import Logistic
from spjax.estimation.pair_likelihood import PalmLikelihood, SecondOrderLikelihood
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.estimation.quasi import QuasiLikelihood
from spjax.geometry.distance import distance_to
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.base import Poisson
from spjax.models.cluster import Cauchy, MaternCluster, ShotNoise, ShotNoiseG, Thomas, VarianceGamma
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
from spjax.models.multivariate import MultivariateLGCP
from spjax.simulation.fields import GaussianField
from spjax.simulation.perfect import Perfect
from spjax.simulation.samplers import BirthDeath, ContinuousTime, Metropolis, Tempering

__version__ = "0.1.0"

__all__ = [
    "LGCP",
    "AreaInteraction",
    "BirthDeath",
    "Bootstrap",
    "Cauchy",
    "Comparison",
    "CompositeLikelihood",
    "ContinuousTime",
    "Curve",
    "DiscOverlap",
    "Envelope",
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
    "HeldOut",
    "HierarchicalStrauss",
    "Hybrid",
    "InputError",
    "KernelIntensity",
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
    "MultivariateLGCP",
    "Ord",
    "PairPotential",
    "PalmLikelihood",
    "Perfect",
    "PointPattern",
    "Poisson",
    "Profile",
    "Pseudolikelihood",
    "QuasiLikelihood",
    "Raster",
    "Residuals",
    "SecondOrderLikelihood",
    "ShotNoise",
    "ShotNoiseG",
    "SoftCore",
    "SplinePotential",
    "Strauss",
    "StraussHardCore",
    "Tempering",
    "Thomas",
    "VarianceGamma",
    "Window",
    "bootstrap",
    "chain",
    "compare",
    "cross_validate",
    "datasets",
    "distance_to",
    "envelope",
    "f_function",
    "fit",
    "fit_batch",
    "g_function",
    "gaussian_field",
    "initialize",
    "j_function",
    "k_function",
    "kernel_intensity",
    "l_function",
    "loss",
    "pair_correlation",
    "prepare",
    "profile",
    "simulate",
    "superpose",
    "thin",
    "wald",
]
