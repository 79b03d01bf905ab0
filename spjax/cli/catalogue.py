"""The built-in models, methods and summary functions, by their names at the shell."""

import inspect
import re
from collections.abc import Mapping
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
}
_COVARIANCES = {"lgcp": sp.Exponential, "lgcp-gaussian": sp.Gaussian, "lgcp-matern": sp.Matern}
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
}
MODELS = _PROCESSES | _COVARIANCES | {"multivariate-lgcp": sp.MultivariateLGCP} | _INTERACTIONS
METHODS = {
    "composite": sp.CompositeLikelihood,
    "pseudolikelihood": sp.Pseudolikelihood,
    "logistic": sp.Logistic,
    "contrast": sp.MinimumContrast,
    "second-order": sp.SecondOrderLikelihood,
    "palm": sp.PalmLikelihood,
    "quasi": sp.QuasiLikelihood,
    "monte-carlo": sp.MonteCarloMLE,
    "laplace-fit": sp.Laplace,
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
}


def listed(kind: str, name: str, table: Mapping[str, Any]) -> str:
    """A key of `table`, which may be written without its hyphens or as its class is."""
    plain = re.sub(r"[-_ ]", "", name.lower())
    for names in (table, {getattr(v, "__name__", k): k for k, v in table.items()}):
        for own in names:
            if plain == own.replace("-", "").lower():
                return own if names is table else names[own]
    raise unknown_name(kind, name, table)


def built(name: str, kind: Any, given: Mapping[str, Any], **fixed: Any) -> Any:
    """`kind(**given)`, with a message for an argument that is missing or unknown."""
    known = {k: v for k, v in inspect.signature(kind).parameters.items() if k not in fixed}
    for stray in given.keys() - known.keys():
        raise unknown_name(f"argument of {name}", stray, known)
    for own, declared in known.items():
        if declared.default is declared.empty and own not in given:
            flag = f"--{own.replace('_', '-')} " if own in ("r", "hard_core") else f"--set {own}="
            raise InputError(f"{name} needs {own}. Give it, as {flag}VALUE.")
    return kind(**given, **fixed)


def model_of(
    name: str, trend: Any, given: Mapping[str, Any], types: Any = None, strength: str | None = None
) -> Any:
    kind = MODELS[name]
    if name in _INTERACTIONS:
        return sp.Gibbs(trend, built(name, kind, given), strength=strength)
    if strength is not None:
        raise InputError(f"--strength is for Gibbs models, and {name} is not one. Leave it out.")
    if name in _COVARIANCES:
        return sp.LGCP(trend, built(name, kind, given))
    if kind is sp.MultivariateLGCP and types:
        given = {"types": types, **given}
    return built(name, kind, given, trend=trend)
