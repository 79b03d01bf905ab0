"""The built-in models, methods and summary functions, by their names at the shell."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import spjax as sp
from spjax.errors import InputError, unknown_name

_PROCESSES = {
    "poisson": sp.Poisson,
    "thomas": sp.Thomas,
    "matern-cluster": sp.MaternCluster,
    "cauchy": sp.Cauchy,
    "variance-gamma": sp.VarianceGamma,
    "variance-gamma-shape": sp.VarianceGammaShape,
    "shot-noise": sp.ShotNoise,
    "shot-noise-g": sp.ShotNoiseG,
    "space-time-thomas": sp.SpaceTimeThomas,
    "hawkes": sp.Hawkes,
}
_COVARIANCES = {"lgcp": sp.Exponential, "lgcp-gaussian": sp.Gaussian, "lgcp-matern": sp.Matern}
_REPELLING = {
    "determinantal": sp.Gaussian,
    "determinantal-matern": sp.Matern,
    "determinantal-cauchy": sp.CauchyCovariance,
}
_INTERACTIONS = {
    "strauss": sp.Strauss,
    "hard-core": sp.HardCore,
    "strauss-hard-core": sp.StraussHardCore,
    "multiscale": sp.Multiscale,
    "geyer": sp.Geyer,
    "area-interaction": sp.AreaInteraction,
    "soft-core": sp.SoftCore,
    "lennard-jones": sp.LennardJones,
    "spline-potential": sp.SplinePotential,
    "monotone-potential": sp.MonotonePotential,
    "ord": sp.Ord,
    "ord-potential": sp.OrdPotential,
    "multitype-strauss": sp.MultitypeStrauss,
    "multitype-geyer": sp.MultitypeGeyer,
    "hierarchical-strauss": sp.HierarchicalStrauss,
    "disc-overlap": sp.DiscOverlap,
    "space-time-strauss": sp.SpaceTimeStrauss,
}
MODELS = (
    _PROCESSES
    | _REPELLING
    | _COVARIANCES
    | {"multivariate-lgcp": sp.MultivariateLGCP, "lgcp-separable": sp.Separable}
    | _INTERACTIONS
)
# The parts that `--set space=NAME` and `--set time=NAME` choose among. The first is the default.
_SHAPES = {"exponential": sp.Exponential, "gaussian": sp.Gaussian, "matern": sp.Matern}
_KERNELS = {
    "space": {"gaussian": sp.GaussianSpread, "power-law": sp.PowerLawSpread},
    "time": {
        "exponential": sp.ExponentialDelay,
        "power-law": sp.PowerLawDelay,
        "constant": sp.ConstantDelay,
    },
}
METHODS = {
    "composite": sp.CompositeLikelihood,
    "pseudolikelihood": sp.Pseudolikelihood,
    "logistic": sp.Logistic,
    "contrast": sp.MinimumContrast,
    "second-order": sp.SecondOrderLikelihood,
    "palm": sp.PalmLikelihood,
    "quasi": sp.QuasiLikelihood,
    "spectral": sp.SpectralLikelihood,
    "monte-carlo": sp.MonteCarloMLE,
    "laplace-fit": sp.Laplace,
    "hawkes": sp.HawkesLikelihood,
    "space-time-pairs": sp.SpaceTimePairLikelihood,
    "space-time-pseudolikelihood": sp.SpaceTimePseudolikelihood,
    "bayes": None,
    "laplace": None,
}
FUNCTIONS = {
    "L": sp.l_function,
    "K": sp.k_function,
    "g": sp.pair_correlation,
    "F": sp.f_function,
    "G": sp.g_function,
    "J": sp.j_function,
    "Kt": sp.space_time_k,
    "gt": sp.space_time_pair_correlation,
}


def listed(kind: str, name: str, table: Mapping[str, Any]) -> str:
    """A key of `table`, which may be written without its hyphens or as its class is."""
    plain = re.sub(r"[-_ ]", "", name.lower())
    for names in (table, {getattr(v, "__name__", k): k for k, v in table.items()}):
        for option in names:
            if plain == option.replace("-", "").lower():
                return option if names is table else names[option]
    raise unknown_name(kind, name, table)


def built(name: str, kind: Any, given: Mapping[str, Any], **fixed: Any) -> Any:
    """`kind(**given)`, with a message for an argument that is missing or unknown."""
    known = {k: v for k, v in inspect.signature(kind).parameters.items() if k not in fixed}
    for stray in given.keys() - known.keys():
        raise unknown_name(f"argument of {name}", stray, known)
    for argument, declared in known.items():
        if declared.default is declared.empty and argument not in given:
            flag = (
                f"--{argument.replace('_', '-')} "
                if argument in ("r", "hard_core")
                else f"--set {argument}="
            )
            raise InputError(f"{name} needs {argument}. Give it, as {flag}VALUE.")
    return kind(**given, **fixed)


def model_of(
    name: str,
    trend: Any,
    given: Mapping[str, Any],
    types: Sequence[str] | None = None,
    strength: str | None = None,
) -> Any:
    kind = MODELS[name]
    if name in _INTERACTIONS:
        return sp.Gibbs(trend, built(name, kind, given), strength=strength)
    if strength is not None:
        raise InputError(f"--strength is for Gibbs models, and {name} is not one. Leave it out.")
    if kind is sp.Hawkes:
        given = _with_kernels(given)
    if kind is sp.Separable:
        shapes = {axis: given.get(axis, "exponential") for axis in ("space", "time")}
        parts = {
            axis: _SHAPES[listed(axis, str(shape), _SHAPES)]() for axis, shape in shapes.items()
        }
        return sp.LGCP(trend, built(name, kind, {**given, **parts}))
    if name in _COVARIANCES:
        return sp.LGCP(trend, built(name, kind, given))
    if name in _REPELLING:
        return sp.Determinantal(trend, built(name, kind, given))
    if kind is sp.MultivariateLGCP and types:
        given = {"types": types, **given}
    return built(name, kind, given, trend=trend)


def _with_kernels(given: Mapping[str, Any]) -> dict[str, Any]:
    """A Hawkes model's arguments, with those of its kernels made into the kernels."""
    given = dict(given)
    for part, exponent in (("space", "tail"), ("time", "decay")):
        kinds = _KERNELS[part]
        name = listed(f"kernel in {part}", str(given.get(part, next(iter(kinds)))), kinds)
        if name == "constant" and "time_cutoff" not in given:
            raise InputError("A constant kernel needs its length. Give --set time_cutoff=VALUE.")
        flags = {"cutoff": f"{part}_cutoff", exponent: exponent}
        settings = {argument: given.pop(flag) for argument, flag in flags.items() if flag in given}
        given[part] = built(f"the {name} kernel", kinds[name], settings)
    return given
