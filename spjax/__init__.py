"""Fast, differentiable inference for spatial point processes."""

import gc

# Imports leave next to no garbage, and looking for it takes a tenth of their time.
_collecting = gc.isenabled()
gc.disable()

from spjax import datasets
from spjax._jax.devices import cache_compilations
from spjax.api.batch import fit_batch
from spjax.api.bootstrap import bootstrap
from spjax.api.checks.comparison import compare, wald
from spjax.api.checks.cross_validation import cross_validate
from spjax.api.checks.curves import (
    k_function,
    l_function,
    pair_correlation,
)
from spjax.api.checks.envelope import envelope
from spjax.api.checks.many_types import compare_groups, cross_k
from spjax.api.checks.nearest import f_function, g_function, j_function
from spjax.api.checks.ratios import log_constant_ratio, path_sampling
from spjax.api.checks.smoothing import kernel_intensity
from spjax.api.checks.space_time import separability_test, space_time_k, space_time_pair_correlation
from spjax.api.exploring.covariates import drop_terms, intensity_against
from spjax.api.exploring.pairs import local_k, local_l, mark_correlation, mark_variogram
from spjax.api.exploring.smoothing import relative_risk, smooth_marks
from spjax.api.exploring.tests import berman_test, cdf_test, clark_evans_test, quadrat_test
from spjax.api.fitting import fit
from spjax.api.layers import (
    estimate,
    initialize,
    log_joint,
    loss,
    minibatches,
    prepare,
    prepare_batch,
    shard,
    solve,
)
from spjax.api.operations import gaussian_field, jitter, superpose, thin
from spjax.api.parameters import get_params, set_params
from spjax.api.posterior import posterior
from spjax.api.preparer import k_estimator, preparer
from spjax.api.profile import lasso_path, profile
from spjax.api.saving import load
from spjax.api.simulation import chain, simulate
from spjax.api.simulator import simulator
from spjax.api.stochastic import expectation, persistent_chains, stochastic_loss
from spjax.api.warp import Warp
from spjax.api.webpage import write_report
from spjax.bounds import limits
from spjax.errors import FitWarning, InputError
from spjax.geometry.collection import Patterns
from spjax.geometry.domain import Domain
from spjax.geometry.features.tables import CaseControl, PresenceBackground
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.time.series import TimeSeries
from spjax.geometry.window import Window
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.first_order.logistic import Logistic
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.first_order.space_time import SpaceTimePseudolikelihood
from spjax.inference.hawkes.method import HawkesLikelihood
from spjax.inference.latent.method import Laplace
from spjax.inference.m_estimator import MEstimator
from spjax.inference.mcmc.samplers import Exchange, Hamiltonian, Langevin, ParentUpdates
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.monte_carlo.persistent import PersistentChains
from spjax.inference.penalties import Lasso, Ridge, Roughness
from spjax.inference.second_order.contrast import MinimumContrast
from spjax.inference.second_order.determinantal.spectral import SpectralLikelihood
from spjax.inference.second_order.pair_likelihood import PalmLikelihood, SecondOrderLikelihood
from spjax.inference.second_order.quasi import QuasiLikelihood
from spjax.inference.second_order.space_time.method import SpaceTimePairLikelihood
from spjax.io.export import write_points, write_raster, write_table
from spjax.io.points import distance_to, read_points
from spjax.io.points.covariates import interpolate, read_regions
from spjax.io.points.images import read_patterns
from spjax.io.points.times import read_series
from spjax.io.rasters import read_raster
from spjax.io.saved.arguments import declare_public as _declare_public
from spjax.io.windows import read_window
from spjax.models.base import Model
from spjax.models.bound_pattern import BoundPattern
from spjax.models.capabilities import (
    HasConditionalIntensity,
    HasDeterminantalKernel,
    HasIntensity,
    HasLatentField,
    HasPairCorrelation,
    HasSimulator,
    Simulator,
)
from spjax.models.cox.cluster import Cauchy, Cluster, MaternCluster, Thomas
from spjax.models.cox.covariances import CauchyCovariance, Covariance, Exponential, Gaussian, Matern
from spjax.models.cox.multivariate import MultivariateLGCP
from spjax.models.cox.process import LGCP, MixedPoisson
from spjax.models.cox.shot_noise import ShotNoise, ShotNoiseG
from spjax.models.cox.variance_gamma import VarianceGamma, VarianceGammaShape
from spjax.models.determinantal.process import Determinantal
from spjax.models.formula import Formula
from spjax.models.gibbs.interactions.area import AreaInteraction
from spjax.models.gibbs.interactions.base import Interaction, LogLinearInteraction
from spjax.models.gibbs.interactions.geyer import Geyer
from spjax.models.gibbs.interactions.hybrid import Hybrid
from spjax.models.gibbs.interactions.marked import DiscOverlap
from spjax.models.gibbs.interactions.multitype import HierarchicalStrauss, MultitypeStrauss
from spjax.models.gibbs.interactions.multitype_geyer import MultitypeGeyer
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.interactions.ord import Ord, OrdPotential
from spjax.models.gibbs.interactions.pairwise import PairInteraction
from spjax.models.gibbs.interactions.smooth import (
    LennardJones,
    MonotonePotential,
    PairPotential,
    SoftCore,
    SplinePotential,
)
from spjax.models.gibbs.interactions.steps import HardCore, Multiscale, Strauss, StraussHardCore
from spjax.models.gibbs.process import Gibbs
from spjax.models.parameters import irregular, parameter
from spjax.models.poisson import Poisson
from spjax.models.priors import (
    Beta,
    Gamma,
    LogNormal,
    Normal,
    PCPrior,
    RandomWalk,
    Uniform,
)
from spjax.models.time.cox import Separable, SpaceTimeThomas
from spjax.models.time.hawkes import Hawkes
from spjax.models.time.kernels import (
    ConstantDelay,
    Delay,
    ExponentialDelay,
    GaussianSpread,
    PowerLawDelay,
    PowerLawSpread,
    Spread,
)
from spjax.models.time.strauss import SpaceTimeStrauss
from spjax.models.trends.detection import Detected
from spjax.models.trends.latent import InfluenceZones, Voronoi
from spjax.models.trends.shots import Shots
from spjax.results.bands import Band
from spjax.results.bootstrap import Bootstrap
from spjax.results.checks.comparison import Comparison
from spjax.results.checks.cross_k import CrossK
from spjax.results.checks.curve import Curve
from spjax.results.checks.envelope import Envelope
from spjax.results.checks.held_out import HeldOut
from spjax.results.checks.kernel_intensity import KernelIntensity
from spjax.results.checks.path_integral import PathIntegral
from spjax.results.checks.residuals import Residuals
from spjax.results.checks.risk import RelativeRisk, RiskTest, SmoothedMarks
from spjax.results.checks.roc import Roc
from spjax.results.checks.test import HypothesisTest
from spjax.results.fit import Fit
from spjax.results.fits import Fits
from spjax.results.lasso_path import LassoPath
from spjax.results.mean_intensity import MeanIntensity
from spjax.results.posterior import Posterior
from spjax.results.profile import Profile
from spjax.results.time.forecast import Forecast
from spjax.results.time.rescaled import RescaledTimes
from spjax.results.time.surface import Surface
from spjax.simulation.chains.perfect import Perfect
from spjax.simulation.chains.samplers import BirthDeath, ContinuousTime, Metropolis, Tempering
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.labelling import RandomLabelling, RandomShift
from spjax.version import __version__ as __version__

if _collecting:
    gc.enable()


__all__ = [
    "LGCP",
    "AreaInteraction",
    "Band",
    "Beta",
    "BirthDeath",
    "Bootstrap",
    "BoundPattern",
    "CaseControl",
    "Cauchy",
    "CauchyCovariance",
    "Cluster",
    "Comparison",
    "CompositeLikelihood",
    "ConstantDelay",
    "ContinuousTime",
    "Covariance",
    "CrossK",
    "Curve",
    "Delay",
    "Detected",
    "Determinantal",
    "DiscOverlap",
    "Domain",
    "Envelope",
    "Exchange",
    "Exponential",
    "ExponentialDelay",
    "Fit",
    "FitWarning",
    "Fits",
    "Forecast",
    "Formula",
    "Gamma",
    "Gaussian",
    "GaussianField",
    "GaussianSpread",
    "Geyer",
    "Gibbs",
    "Hamiltonian",
    "HardCore",
    "HasConditionalIntensity",
    "HasDeterminantalKernel",
    "HasIntensity",
    "HasLatentField",
    "HasPairCorrelation",
    "HasSimulator",
    "Hawkes",
    "HawkesLikelihood",
    "HeldOut",
    "HierarchicalStrauss",
    "Hybrid",
    "HypothesisTest",
    "InfluenceZones",
    "InputError",
    "Interaction",
    "KernelIntensity",
    "Langevin",
    "Laplace",
    "Lasso",
    "LassoPath",
    "LennardJones",
    "LogLinearInteraction",
    "LogNormal",
    "Logistic",
    "MEstimator",
    "Matern",
    "MaternCluster",
    "MeanIntensity",
    "Metropolis",
    "MinimumContrast",
    "MixedPoisson",
    "Model",
    "MonotonePotential",
    "MonteCarloMLE",
    "Multiscale",
    "MultitypeGeyer",
    "MultitypeStrauss",
    "MultivariateLGCP",
    "Neighbourhood",
    "Normal",
    "Ord",
    "OrdPotential",
    "PCPrior",
    "PaddedPattern",
    "PairInteraction",
    "PairPotential",
    "PalmLikelihood",
    "ParentUpdates",
    "PathIntegral",
    "Patterns",
    "Perfect",
    "PersistentChains",
    "PointPattern",
    "Poisson",
    "Posterior",
    "PowerLawDelay",
    "PowerLawSpread",
    "PresenceBackground",
    "Profile",
    "Pseudolikelihood",
    "QuasiLikelihood",
    "RandomLabelling",
    "RandomShift",
    "RandomWalk",
    "Raster",
    "RelativeRisk",
    "RescaledTimes",
    "Residuals",
    "Ridge",
    "RiskTest",
    "Roc",
    "Roughness",
    "SecondOrderLikelihood",
    "Separable",
    "ShotNoise",
    "ShotNoiseG",
    "Shots",
    "Simulator",
    "SmoothedMarks",
    "SoftCore",
    "SpaceTimePairLikelihood",
    "SpaceTimePseudolikelihood",
    "SpaceTimeStrauss",
    "SpaceTimeThomas",
    "SpectralLikelihood",
    "SplinePotential",
    "Spread",
    "Strauss",
    "StraussHardCore",
    "Surface",
    "Tempering",
    "Thomas",
    "TimeSeries",
    "Uniform",
    "VarianceGamma",
    "VarianceGammaShape",
    "Voronoi",
    "Warp",
    "Window",
    "berman_test",
    "bootstrap",
    "cache_compilations",
    "cdf_test",
    "chain",
    "clark_evans_test",
    "compare",
    "compare_groups",
    "cross_k",
    "cross_validate",
    "datasets",
    "distance_to",
    "drop_terms",
    "envelope",
    "estimate",
    "expectation",
    "f_function",
    "fit",
    "fit_batch",
    "g_function",
    "gaussian_field",
    "get_params",
    "initialize",
    "intensity_against",
    "interpolate",
    "irregular",
    "j_function",
    "jitter",
    "k_estimator",
    "k_function",
    "kernel_intensity",
    "l_function",
    "lasso_path",
    "limits",
    "load",
    "local_k",
    "local_l",
    "log_constant_ratio",
    "log_joint",
    "loss",
    "mark_correlation",
    "mark_variogram",
    "minibatches",
    "pair_correlation",
    "parameter",
    "path_sampling",
    "persistent_chains",
    "posterior",
    "prepare",
    "prepare_batch",
    "preparer",
    "profile",
    "quadrat_test",
    "read_patterns",
    "read_points",
    "read_raster",
    "read_regions",
    "read_series",
    "read_window",
    "relative_risk",
    "separability_test",
    "set_params",
    "shard",
    "simulate",
    "simulator",
    "smooth_marks",
    "solve",
    "space_time_k",
    "space_time_pair_correlation",
    "stochastic_loss",
    "superpose",
    "thin",
    "wald",
    "write_points",
    "write_raster",
    "write_report",
    "write_table",
]


_declare_public(globals()[name] for name in __all__)
