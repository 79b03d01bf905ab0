"""Fast, differentiable inference for spatial point processes."""

import gc

# Imports leave next to no garbage, and looking for it takes a tenth of their time.
_collecting = gc.isenabled()
gc.disable()

from spjax import datasets
from spjax.analysis.batch import Fits, fit_batch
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
from spjax.analysis.fitting import fit
from spjax.analysis.layers import initialize, loss, minibatches, prepare, shard, solve
from spjax.analysis.mean_intensity import MeanIntensity
from spjax.analysis.operations import gaussian_field, superpose, thin
from spjax.analysis.posterior import Posterior
from spjax.analysis.profile import Profile, profile
from spjax.analysis.ratios import log_constant_ratio
from spjax.analysis.residuals import Residuals
from spjax.analysis.result import Fit
from spjax.analysis.sampling import posterior
from spjax.analysis.saving import load
from spjax.analysis.simulation import chain, simulate
from spjax.analysis.smoothing import KernelIntensity, kernel_intensity
from spjax.analysis.stochastic import (
    PersistentChains,
    expectation,
    persistent_chains,
    stochastic_loss,
)
from spjax.analysis.validation import HeldOut, cross_validate
from spjax.analysis.webpage import write_report
from spjax.bayes.priors import Beta, Gamma, LogNormal, Normal, RandomWalk, Uniform
from spjax.bayes.samplers import Exchange, Hamiltonian, Langevin, Laplace, ParentUpdates
from spjax.bounds import limits
from spjax.devices import cache_compilations
from spjax.errors import FitWarning, InputError
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.contrast import MinimumContrast
from spjax.estimation.logistic import Logistic
from spjax.estimation.monte_carlo.method import MonteCarloMLE
from spjax.estimation.pair_likelihood import PalmLikelihood, SecondOrderLikelihood
from spjax.estimation.penalties import Lasso, Ridge, Roughness
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.estimation.quasi import QuasiLikelihood
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.io.export import write_points, write_raster, write_table
from spjax.io.points import distance_to, read_points
from spjax.io.rasters import read_raster
from spjax.io.windows import read_window
from spjax.models.base import Poisson
from spjax.models.cluster import Cauchy, MaternCluster, ShotNoise, ShotNoiseG, Thomas, VarianceGamma
from spjax.models.covariances import Exponential, Gaussian, Matern
from spjax.models.cox import LGCP, MixedPoisson
from spjax.models.detection import Detected
from spjax.models.formula import Formula
from spjax.models.gibbs import Gibbs
from spjax.models.interactions.area import AreaInteraction
from spjax.models.interactions.base import PairInteraction
from spjax.models.interactions.geyer import Geyer
from spjax.models.interactions.hybrid import Hybrid
from spjax.models.interactions.marked import DiscOverlap
from spjax.models.interactions.multitype import HierarchicalStrauss, MultitypeStrauss
from spjax.models.interactions.ord import Ord
from spjax.models.interactions.smooth import LennardJones, PairPotential, SoftCore, SplinePotential
from spjax.models.interactions.steps import HardCore, Multiscale, Strauss, StraussHardCore
from spjax.models.latent_trends import InfluenceZones, Voronoi
from spjax.models.multivariate import MultivariateLGCP
from spjax.models.parameters import irregular, parameter
from spjax.simulation.fields import GaussianField
from spjax.simulation.perfect import Perfect
from spjax.simulation.samplers import BirthDeath, ContinuousTime, Metropolis, Tempering

if _collecting:
    gc.enable()

__version__ = "0.1.0"

__all__ = [
    "LGCP",
    "AreaInteraction",
    "Beta",
    "BirthDeath",
    "Bootstrap",
    "Cauchy",
    "Comparison",
    "CompositeLikelihood",
    "ContinuousTime",
    "Curve",
    "Detected",
    "DiscOverlap",
    "Envelope",
    "Exchange",
    "Exponential",
    "Fit",
    "FitWarning",
    "Fits",
    "Formula",
    "Gamma",
    "Gaussian",
    "GaussianField",
    "Geyer",
    "Gibbs",
    "Hamiltonian",
    "HardCore",
    "HeldOut",
    "HierarchicalStrauss",
    "Hybrid",
    "InfluenceZones",
    "InputError",
    "KernelIntensity",
    "Langevin",
    "Laplace",
    "Lasso",
    "LennardJones",
    "LogNormal",
    "Logistic",
    "Matern",
    "MaternCluster",
    "MeanIntensity",
    "Metropolis",
    "MinimumContrast",
    "MixedPoisson",
    "MonteCarloMLE",
    "Multiscale",
    "MultitypeStrauss",
    "MultivariateLGCP",
    "Normal",
    "Ord",
    "PairInteraction",
    "PairPotential",
    "PalmLikelihood",
    "ParentUpdates",
    "Perfect",
    "PersistentChains",
    "PointPattern",
    "Poisson",
    "Posterior",
    "Profile",
    "Pseudolikelihood",
    "QuasiLikelihood",
    "RandomWalk",
    "Raster",
    "Residuals",
    "Ridge",
    "Roughness",
    "SecondOrderLikelihood",
    "ShotNoise",
    "ShotNoiseG",
    "SoftCore",
    "SplinePotential",
    "Strauss",
    "StraussHardCore",
    "Tempering",
    "Thomas",
    "Uniform",
    "VarianceGamma",
    "Voronoi",
    "Window",
    "bootstrap",
    "cache_compilations",
    "chain",
    "compare",
    "cross_validate",
    "datasets",
    "distance_to",
    "envelope",
    "expectation",
    "f_function",
    "fit",
    "fit_batch",
    "g_function",
    "gaussian_field",
    "initialize",
    "irregular",
    "j_function",
    "k_function",
    "kernel_intensity",
    "l_function",
    "limits",
    "load",
    "log_constant_ratio",
    "loss",
    "minibatches",
    "pair_correlation",
    "parameter",
    "persistent_chains",
    "posterior",
    "prepare",
    "profile",
    "read_points",
    "read_raster",
    "read_window",
    "shard",
    "simulate",
    "solve",
    "stochastic_loss",
    "superpose",
    "thin",
    "wald",
    "write_points",
    "write_raster",
    "write_report",
    "write_table",
]
