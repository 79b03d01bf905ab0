"""The intensity at each point, from whatever the user has to give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.analysis.result import Fit
from spjax.analysis.smoothing import KernelIntensity, kernel_intensity
from spjax.errors import InputError, as_floats, check_choice, counted
from spjax.geometry.covariates import MARKS
from spjax.geometry.pattern import Patterns
from spjax.geometry.raster import Raster
from spjax.models.gibbs import interaction_of


def intensity_at(
    source: Any, patterns: Patterns, types: list[str], code: np.ndarray
) -> Float[np.ndarray, " n"]:
    """At the points whose `code` is a place in `types`; with no types, at every point."""
    if isinstance(source, Mapping) and not (types and set(types) <= set(source)):
        raise InputError(
            "intensity may be a dict only with between=, and must then name both types."
        )
    values = np.ones(len(code))
    for k, name in enumerate(types or [None]):
        own = source[name] if isinstance(source, Mapping) else source
        values[code == k] = _at(own, patterns, code == k, name)
    if (bad := ~((values > 0) & (values < np.inf))).any():
        raise InputError(
            f"The intensity is missing, zero or infinite at {counted(bad.sum(), 'point')}; the "
            "first is at "
            f"{tuple(patterns.xy[np.argmax(bad)].tolist())}. Crop the pattern to where it is "
            "positive."
        )
    return values[code >= 0]


def _at(source: Any, patterns: Patterns, chosen: np.ndarray, name: str | None) -> Any:
    xy = patterns.xy[chosen]
    if isinstance(source, str):
        check_choice("intensity", source, ("kernel",))
        own = np.split(chosen, np.cumsum(patterns.counts)[:-1])
        return np.concatenate(
            [kernel_intensity(p.subset(k)).at_points for p, k in zip(patterns, own, strict=True)]
        )
    if isinstance(source, Fit):
        if name is not None and MARKS not in dict(source._levels):
            raise InputError(
                "That fit does not tell the types apart. Put marks in its trend, or pass a dict."
            )
        if interaction_of(source.model) is None:
            return source.predict_at(xy, marks=name)
        source = source.intensity(marks=name).map
    if isinstance(source, KernelIntensity):
        raise InputError("Pass that estimate's .at_points, or its .map.")
    if isinstance(source, Raster):
        source = source.extended_to(patterns.window)
    values = as_floats("intensity", source(*xy.T) if callable(source) else source)
    if values.shape == chosen.shape:
        return values[chosen]
    if values.shape not in ((), (len(xy),)):
        raise InputError(
            f"intensity must hold one value for each of {len(xy):,} points; got shape "
            f"{values.shape}."
        )
    return values
