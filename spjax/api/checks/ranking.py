"""From the curves of the data and of simulations to an `Envelope`."""

import math

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.ranks import extremeness, pointwise
from spjax.errors import InputError, check_count, warn
from spjax.results.checks.curve import Curve
from spjax.results.checks.envelope import Envelope
from spjax.results.time.surface import Surface


def check_simulations(n: int, kind: str, level: float) -> int:
    least = math.ceil((1 + (kind == "pointwise")) / (1 - level) - 1 - 1e-9)
    return check_count(f"n, for a {level:.0%} {kind} envelope,", n, least=least)


def ranked(
    first: Float[np.ndarray, "..."] | int | Curve | Surface,
    curves: np.ndarray,
    kind: str,
    level: float,
) -> Envelope:
    blank = np.isnan(curves[1:]).all(axis=1)
    if blank.any():
        warn(
            f"{blank.sum():,} simulated patterns have too few points for a curve, and are left out."
        )
        curves = curves[np.r_[True, ~blank]]
    known = np.asarray(np.isfinite(curves).all(axis=0))
    if not known.any() or len(curves) * (1 - level) < 1 + (kind == "pointwise") - 1e-9:
        raise InputError("Too few curves have values. Use smaller distances r, or a larger n.")
    shares = extremeness(curves[:, known])
    low, high = np.full((2, len(known)), np.nan)
    if kind == "global":
        kept = curves[shares > 1 - level + 1e-9][:, known]
        low[known] = kept.min(axis=0)
        high[known] = kept.max(axis=0)
    else:
        low[known], high[known] = pointwise(curves[1:, known], level)
    arrays = [curves[0], low, high, curves[1:].mean(axis=0), curves[1:]]
    verdict = kind, level, float(shares[0])
    if isinstance(first, Surface):
        shaped = (array.reshape(*array.shape[:-1], *first.theory.shape) for array in arrays)
        return Envelope(first.name, *verdict, first.r, *shaped, lags=first.lags)
    if isinstance(first, Curve):
        return Envelope(first.name, *verdict, first.r, *arrays)
    return Envelope("value", *verdict, np.arange(len(known), dtype=float), *arrays)
