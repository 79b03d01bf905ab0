"""The data of a loss, and K, from padded points by pure functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax.api.simulation import region_for
from spjax.diagnostics.padded_k import PaddedK
from spjax.errors import (
    InputError,
    check_count,
    check_distances,
    check_number,
    warn,
)
from spjax.geometry.labels import check_levels
from spjax.geometry.pattern import check_window
from spjax.geometry.window import Window
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.inference.preparing import Preparer
from spjax.models.base import Model
from spjax.models.frames import predictors_of
from spjax.simulation.tables import remember_pixels


@host_call("the function that it returns")
def preparer(
    model: Model,
    window: Window,
    method: Method | None = None,
    capacity: int = 512,
    *,
    covariates: Mapping[str, Any] | None = None,
    types: Sequence[str] | None = None,
    period: Any = None,
) -> Preparer:
    """A pure function that does what `prepare` does, for padded points in one window.

    The host lays the quadrature here, once. Neighbours are then counted on the device, so a study
    can simulate and fit inside one `jit`. At the points, a covariate that is a function or is
    interpolated is read from a table of 262,144 cells. No gradient passes to the points.

    Args:
        model: A Poisson or Gibbs model, whose formula may have smooths and random effects, and read
            marks; a cluster, Cox or determinantal model with a plain formula; or a Hawkes model.
            Hard cores and cut-offs need values, and numeric marks a `reference`.
        window: Where the points lie, in the plane.
        method: As for `fit`, on a lattice. `Pseudolikelihood` takes `edge="border"` or `"none"`. A
            Cox model takes two steps, by a contrast on K or by a likelihood of the pairs.
        capacity: The most rows of points. The quadrature is as fine as so many need, and a place
            has room for over three times the neighbours that they would give it on average.
            Every pair of rows may be compared, so it suits up to a few thousand.
        covariates: Rasters, functions of (x, y), numbers or labels, by name.
        types: The types of point, whose codes are the marks, for a model that reads them.
        period: A start and an end, for a Poisson or Hawkes model. The points then need `.times`.

    Returns:
        A function of a `PaddedPattern`, and if wanted of a dict of new values for some rasters. It
        gives data for `estimate`, `solve` and `loss`. Their `.overflow` is true, and their loss
        NaN, if the pattern's was, if a point is outside the window or the period, if a mark is no
        known type, or if some place has too many neighbours. A point where a covariate is missing
        is left out.

    Example:
        >>> model = sp.Gibbs(2.0, sp.Strauss(0.5, 0.4))
        >>> prepare = sp.preparer(model, window, capacity=256)
        >>> points = sp.simulator(model, window, capacity=256)(key, model)
        >>> bool(sp.estimate(model, prepare(points)).converged)
        True
    """
    request = Request.of(model, method, None)
    if check_window(window).dimension != 2:
        raise InputError("sp.preparer serves windows in the plane. Use sp.prepare_batch.")
    region = region_for(model, window, covariates, period)
    with float64():
        model = jax.device_get(model)
        levels = None if types is None else check_levels(types)
        (predictors,) = predictors_of(model, [region], levels, numbers=(0.0,))
        if types and not predictors.types:
            raise InputError("types is for a model that tells types apart. Leave it out.")
        remember_pixels(predictors, region)
        prepare = request.method.preparer(model, predictors, check_count("capacity", capacity))
    prepare.numberings = predictors.numberings
    gaps = prepare.omissions
    if gaps.area:
        warn(
            f"Values of {', '.join(gaps.covariates)} are missing in {gaps.area / gaps.whole:.1%} "
            "of the window. Each fit leaves out that part, and any points in it."
        )
    return prepare


def k_estimator(
    window: Window, r: ArrayLike, smoothing: float = 0.0
) -> Callable[[Any], Float[Array, " r"]]:
    """Ripley's K with the translation correction, as a pure function of padded points.

    K(r) = |W|² / (n (n - 1)) × Σ 1(|u - v| ≤ r) / |W ∩ (W + u - v)|, over ordered pairs. It looks
    at every pair of rows, so it suits up to a few thousand. For more, use `k_function`.

    Args:
        window: Where the points lie.
        r: Rising distances.
        smoothing: A length. Above zero, the step at r becomes a logistic curve of this scale, and
            K is differentiable in the points' places.

    Returns:
        A function of what `simulator` draws, or of any pytree with `.xy` and `.mask`. It gives K
        at each r, which is NaN for under two points, or after an overflow.

    Example:
        >>> model = sp.Poisson(2.0)
        >>> k = sp.k_estimator(window, [0.5, 1.0])
        >>> k(sp.simulator(model, window)(key, model)).shape
        (2,)
    """
    smoothing = check_number("smoothing", smoothing, zero=True)
    return PaddedK(check_window(window), check_distances(r), smoothing)
