"""A model or a sampler as a version 1 checkpoint knew it.

That checkpoint holds only a digest of their reprs and arrays. So the first release's reprs are
frozen here, and a class may gain, rename or reorder fields without orphaning a checkpoint.
"""

import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np

from spjax._jax.fixed import lifted
from spjax.io.saved.arguments import is_public

# Each class's fields then, in order. Where one is renamed, write it as then=now.
_MODELS = {
    "AreaInteraction": "r eta",
    "Cauchy": "trend reference kappa scale",
    "Detected": "text detection coefficients",
    "DiscOverlap": "scale gamma largest",
    "Exponential": "variance scale",
    "Gaussian": "variance scale",
    "Geyer": "r saturation gamma",
    "Gibbs": "trend reference interaction",
    "HardCore": "r",
    "HierarchicalStrauss": "r gamma hard_core pairs types wanted order",
    "Hybrid": "members labels",
    "InfluenceZones": "intercept effect radius frame nearby xy codes ranges",
    "LGCP": "trend reference covariance",
    "LennardJones": "sigma epsilon r",
    "Matern": "variance scale smoothness",
    "MaternCluster": "trend reference kappa radius",
    "Multiscale": "radii gamma",
    "MultitypeStrauss": "r gamma hard_core pairs types wanted",
    "MultivariateLGCP": "trend reference types correlation variance covariance scale",
    "Ord": "threshold gamma",
    "PairPotential": "potential r",
    "Poisson": "trend reference",
    "SoftCore": "kappa sigma r",
    "SplinePotential": "r df gamma",
    "Strauss": "r gamma",
    "StraussHardCore": "r hard_core gamma",
    "Thomas": "trend reference kappa sigma",
    "VarianceGamma": "trend reference kappa scale nu",
    "Voronoi": "tiles smoothing cells",
}
_SAMPLERS = {
    "Exchange": "ratio inner sweeps samples edge border",
    "Hamiltonian": "leapfrog",
    "Langevin": "truncation thin",
    "Laplace": "",
    "ParentUpdates": "margin",
}


def text_of(value: Any) -> str:
    """The first release's repr of a model, a sampler or a part of one."""
    name = type(value).__name__
    fields = _fields(value)
    if fields is None:
        return repr(value)
    values = {then: getattr(value, now) for then, now in fields.items()}
    if name in _SAMPLERS:
        shown = {then: repr(value) for then, value in values.items()}
    else:
        shown = {then: _shown(value) for then, value in values.items() if value is not None}
    words = [f"{then}={text}" for then, text in shown.items() if text != "()"]
    return f"{name}({', '.join([*words, *_later_options(value, fields)])})"


def arrays_of(value: Any) -> list[Any]:
    """A model's leaves, in the first release's order."""
    if type(value) is tuple:
        return [leaf for item in value for leaf in arrays_of(item)]
    fields = _fields(value)
    if fields is None:
        return jax.tree.leaves(lifted(value))
    return arrays_of(tuple(object.__getattribute__(value, now) for now in fields.values()))


def _fields(value: Any) -> dict[str, str] | None:
    names = (_MODELS | _SAMPLERS).get(type(value).__name__)
    if names is None or not is_public(value):
        return None
    return {name.split("=")[0]: name.split("=")[-1] for name in names.split()}


def _later_options(value: Any, fields: dict[str, str]) -> list[str]:
    """The arguments that have been added since and are in use, as no run of then used them."""
    options = []
    for name, argument in inspect.signature(type(value).__init__).parameters.items():
        is_later = name not in fields.values() and argument.default is not argument.empty
        if is_later and _shown(getattr(value, name, argument.default)) != _shown(argument.default):
            options.append(name)
    return options


def _shown(value: Any) -> str:
    if eqx.is_array(value):
        formatter: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(value), separator=", ", formatter=formatter)
        return text.replace("\n", "")
    if isinstance(value, tuple) and len(value) > 16:
        return f"({len(value)} values)"
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})"
    text = text_of(value)
    return f"{type(value).__name__}(...)" if "\n" in text else text
