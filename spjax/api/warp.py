"""Inhomogeneity by a transformation of one coordinate (Møller 2008, §5.4)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spjax.api.fitting import fitted
from spjax.display import Drawn
from spjax.errors import InputError
from spjax.geometry.covariates import COORDINATES
from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.inference.matching import Request
from spjax.models.formula import Formula
from spjax.models.poisson import Poisson
from spjax.results.fit import Fit, fitted_model

_STEPS = 1 << 14  # of the table that inverts the cumulative intensity


class Warp:
    """The stretching of one axis that makes a fitted intensity even.

    It gives Nielsen's transformed processes: fit a stationary model to the `flattened` pattern,
    and take its simulations back with `restored`. Points then lie closer where they are denser.
    The second fit's standard errors take the stretching as known.

    Args:
        fit: One whose trend is in `x` alone or in `y` alone, in a rectangle. A Gibbs model's
            trend is its activity, and not its intensity, so its formula is fitted again as a
            Poisson model's.

    Example:
        >>> warp = sp.Warp(sp.fit(sp.Poisson("x"), pines))
        >>> strauss = sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), warp.flattened(pines))
        >>> like_the_pines = warp.restored(strauss.simulate(key))
    """

    def __init__(self, fit: Fit) -> None:
        region = fitted_model(fit).observations[0].region
        if len(fitted_model(fit).observations) > 1:
            raise InputError("Warp needs one window. Fit each replicate apart.")
        window = region.window
        used = fitted_model(fit).predictors(region).used
        if len(used) != 1 or used[0] not in COORDINATES or not window.is_rectangle:
            raise InputError(
                'Warp needs a fit in a rectangle whose trend is in one coordinate, such as "x" or '
                '"poly(y, 3)".'
            )
        if fit.model.point_interaction is not None:
            fit = _as_poisson(fit)
        self._window = window
        self._axis = COORDINATES.index(used[0])
        low = window.lower[self._axis]
        side = window.sides[self._axis]
        self._original = np.linspace(low, low + side, _STEPS + 1)
        xy = np.tile(window.lower + window.sides / 2, (_STEPS, 1))
        xy[:, self._axis] = (self._original[1:] + self._original[:-1]) / 2
        running = np.r_[0, np.cumsum(fit.predict_at(xy))]
        if not (fit.converged and 0 < running[-1] < np.inf):
            raise InputError("The fit has no usable intensity. Its summary says why.")
        self._flat = low + side * running / running[-1]

    def flattened(self, pattern: PointPattern | Sequence[PointPattern]) -> Any:
        """Move points to where the fitted intensity is even.

        Args:
            pattern: One in the fit's window, or a sequence.

        Returns:
            The moved pattern or patterns, with the same window and marks.

        Example:
            >>> flat = sp.Warp(sp.fit(sp.Poisson("x"), trees)).flattened(trees)
            >>> bool(abs(flat.xy[:, 0].mean() - 5) < 0.1)
            True
        """
        return self._moved(pattern, self._original, self._flat)

    def restored(self, pattern: PointPattern | Sequence[PointPattern]) -> Any:
        """Undo `flattened`.

        Args:
            pattern: One in the fit's window, or a sequence.

        Returns:
            The moved pattern or patterns, with the same window and marks.

        Example:
            >>> warp = sp.Warp(sp.fit(sp.Poisson("x"), trees))
            >>> np.allclose(warp.restored(warp.flattened(trees)).xy, trees.xy)
            True
        """
        return self._moved(pattern, self._flat, self._original)

    def _moved(self, pattern: object, before: np.ndarray, after: np.ndarray) -> Drawn:
        is_single = isinstance(pattern, PointPattern)
        listed = [pattern] if is_single or not isinstance(pattern, Sequence) else pattern
        if not all(
            isinstance(pattern, PointPattern) and pattern.window == self._window
            for pattern in listed
        ):
            raise InputError(f"This warp moves patterns in {self._window}.")
        many = PatternStack.of(listed)
        xy = many.xy.copy()
        xy[:, self._axis] = np.interp(xy[:, self._axis], before, after)
        xy = xy.clip(self._window.lower, self._window.upper)
        moved = PatternStack(xy, many.counts, many.window, many.marks, many.levels)
        moved = moved._with_rows_of(many, slice(None))
        return moved[0] if is_single else moved


def _as_poisson(fit: Fit) -> Fit:
    trend = fit.model.trend
    if isinstance(trend, Formula):
        trend = Formula(trend.text, priors=trend.priors)
    return fitted(Request.of(Poisson(trend), None, None), fitted_model(fit).observations)
