"""Ripley's K function, homogeneous or not."""

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.neighbours import TIE, close_pairs
from spjax.geometry.overlap import set_covariance_lookup
from spjax.geometry.window import Window

# A pair that spans the window has almost no room to move, and would outweigh all others.
_LARGEST_CORRECTION = 100


def translation_k(
    window: Window,
    xy: Float[np.ndarray, "n d"],
    intensity: Float[np.ndarray, " n"],
    owner: Int[np.ndarray, " n"],
    patterns: int,
    r_max: float,
    steps: int,
) -> Float[np.ndarray, "patterns steps"]:
    """K̂(r) = Σ 1{|u - v| ≤ r} / (λ(u) λ(v) |W ∩ (W + u - v)|), over ordered pairs.

    It is given for each pattern at r = r_max × (1, 2, ..., steps) / steps (Møller 2008, §3.3).
    """
    overlap, total = set_covariance_lookup(window, r_max), np.zeros(patterns * steps)
    for pairs in close_pairs(xy, r_max, owner):
        room = np.maximum(overlap(pairs.offset), window.area / _LARGEST_CORRECTION)
        weight = 2 / (intensity[pairs.i] * intensity[pairs.j] * room)
        step = np.minimum((pairs.distance * (steps / r_max / (1 + TIE))).astype(np.intp), steps - 1)
        total += np.bincount(owner[pairs.i] * steps + step, weight, len(total))
    return np.cumsum(total.reshape(patterns, steps), axis=1)
