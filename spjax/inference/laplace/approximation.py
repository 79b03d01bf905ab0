"""The Laplace approximation to an LGCP's field, with no matrix formed. It runs on the host.

With C the field's covariance and W the expected counts at the mode, every solve is by conjugate
gradients on B = I + √W C √W, and the slope of log det B comes from fixed random probes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from spjax._jax.backend import cores
from spjax.models.capabilities import HasLatentField
from spjax.numerics.fft import host_fft
from spjax.numerics.linear import conjugate_gradients, inner
from spjax.simulation.latent.latent_field import LatentField, unfolded

Cells = Float[np.ndarray, "... types ny nx"]
_NUDGE = 1e-4
_PROBES = 16
_MOST_STEPS = 40
_MOST_ITERATIONS = 1000


class Operator(NamedTuple):
    """The covariance `matrix` between types, times a stationary one with this half `spectrum`."""

    matrix: Float[np.ndarray, "types types"]
    spectrum: Float[np.ndarray, "rows half"]

    def __call__(self, cells: Cells) -> Cells:
        fft = host_fft()
        ny, nx = cells.shape[-2:]
        workers = cores()
        rows = len(self.spectrum)
        columns = 2 * self.spectrum.shape[1] - 2
        waves = fft.fft(fft.rfft(cells, columns, workers=workers), rows, -2, workers=workers)
        waves *= self.spectrum.astype(cells.dtype)
        waves = fft.ifft(waves, axis=-2, overwrite_x=True, workers=workers)[..., :ny, :]
        result = fft.irfft(waves, columns, workers=workers)[..., :nx]
        if len(self.matrix) == 1:
            return result * float(self.matrix[0, 0])
        return np.einsum("ab,...bij->...aij", self.matrix.astype(cells.dtype), result)


class Mode:
    """The field's conditional mode under one model, and the Gaussian around it.

    Attributes:
        residual: counts less `expected` counts. The field is its mean plus C times this.
    """

    def __init__(
        self, data: LatentField, model: HasLatentField, start: Cells | None, strength: float = 1.0
    ) -> None:
        self.data = data
        self.strength = strength
        self.covariance, self.logs, self.at_points = self.parts(model)
        self.exposure = (np.exp(self.logs) * data.exposure.area).sum(axis=1)
        self.residual = np.zeros(data.counts.shape)
        height = self._visit(self.residual)
        if start is not None and not self._visit(start) > height:
            self._visit(np.zeros(data.counts.shape))
        for _ in range(_MOST_STEPS):
            before = self.residual
            height = self._visit(self.residual)
            gap = data.counts - self.expected - before
            step = gap - self.precision(self.covariance(gap), 1e-2)
            gain = (gap * self.covariance(step)).sum()
            if gain < 1e-6:
                break
            for length in 0.5 ** np.arange(20):
                if self._visit(before + length * step) > height + 1e-4 * length * gain:
                    break

    def parts(self, model: HasLatentField) -> tuple[Operator, np.ndarray, float]:
        """The covariance, the trend on each tile, and the trend's sum over the points."""
        exposure = self.data.exposure
        spectrum = unfolded(self.data.spectra.at(model.width)) ** 2
        logs = exposure.log_tiles(model.trend)
        total = exposure.at_points(model.trend)
        return Operator(self.strength**2 * model.matrix, spectrum), np.asarray(logs), float(total)

    def _visit(self, residual: Cells) -> float:
        self.residual, rise = residual, self.covariance(residual)
        self.field = rise - np.diag(self.covariance.matrix)[:, None, None] / 2
        self.expected = self.exposure * np.exp(np.minimum(self.field, 100))
        return float((self.data.counts * self.field - self.expected - residual * rise / 2).sum())

    def solve(self, right: Cells, tolerance: float = 1e-3, start: Cells | None = None) -> Cells:
        """B⁻¹ `right`."""
        root = np.sqrt(self.expected).astype(np.float32)
        right = right.astype(np.float32)

        def times(cells: Cells) -> Cells:
            return cells + root * self.covariance(root * cells)

        return conjugate_gradients(times, right, tolerance, _MOST_ITERATIONS, start)

    def precision(self, cells: Cells, tolerance: float = 1e-4) -> Cells:
        """(C + W⁻¹)⁻¹ `cells`."""
        root = np.sqrt(self.expected)
        return root * self.solve(root * cells, tolerance / 10)

    def sample(self, rng: np.random.Generator) -> Cells:
        """A draw from the Gaussian, less the mode: a prior draw, corrected by noisy data."""
        matrix, spectrum = self.covariance
        types, ny, nx = self.field.shape
        fft = host_fft()
        torus = self.data.spectra.torus
        waves = np.sqrt(spectrum) * fft.rfft2(rng.standard_normal((types, *torus)))
        prior = np.tensordot(np.linalg.cholesky(matrix), fft.irfft2(waves, torus)[:, :ny, :nx], 1)
        root = np.sqrt(self.expected)
        noisy = root * prior + rng.standard_normal(prior.shape)
        return prior - self.covariance(root * self.solve(noisy))


class Slopes:
    """How the mode and the approximate log likelihood change with each entry of `value`.

    Attributes:
        residual, field: the derivatives of the mode's own.
        information: the average of the observed and the expected information.
    """

    def __init__(
        self, mode: Mode, model_at: Callable[[np.ndarray], Any], value: np.ndarray
    ) -> None:
        self.mode = mode
        matrix, spectrum = mode.covariance
        area = mode.data.exposure.area
        self._changes = []
        logs = []
        means = []
        totals = []
        for nudge in _NUDGE * np.eye(len(value)):
            (up, *high), (down, *low) = (mode.parts(model_at(value + s * nudge)) for s in (1, -1))
            slope = Operator(*((a - b) / (2 * _NUDGE) for a, b in zip(up, down, strict=True)))
            pairs = Operator(slope.matrix, spectrum), Operator(matrix, slope.spectrum)
            self._changes.append([one for one in pairs if one.matrix.any() and one.spectrum.any()])
            with np.errstate(invalid="ignore"):  # an offset may be -inf
                logs.append(np.nan_to_num(high[0] - low[0]) / (2 * _NUDGE))
            means.append(-np.diag(slope.matrix)[:, None, None] / 2)
            totals.append((high[1] - low[1]) / (2 * _NUDGE))
        share = np.exp(mode.logs) * area / np.maximum(mode.exposure, 1e-300)[:, None]
        trend = (np.array(logs) * share).sum(axis=2)
        means = np.array(means)
        pulled = np.array([self._changed(k, mode.residual) for k in range(len(value))])
        pushes = np.stack([trend + means, pulled])
        solved = np.zeros_like(pushes)
        moving = pushes.any(axis=(2, 3, 4))
        solved[moving] = mode.precision(pushes[moving], 1e-3)
        self.residual = -solved.sum(axis=0)
        self.field = means + pulled + mode.covariance(self.residual)
        self._log_expected = trend + self.field
        within = (np.array(logs) - trend[:, :, None]) * np.sqrt(share * mode.expected[:, None])
        within = within.reshape(len(value), -1)
        axes = ((1, 2, 3), (1, 2, 3))
        first, second = (np.tensordot(a, b, axes) for a, b in zip(pushes, solved, strict=True))
        information = first + second / 2 + within @ within.T
        self.information = (information + information.T) / 2
        cells = mode.residual * (means + pulled / 2) - mode.expected * trend
        self._explicit = np.array(totals) + cells.sum(axis=(1, 2, 3))

    def _changed(self, entry: int, cells: Cells) -> Cells:
        return sum((change(cells) for change in self._changes[entry]), np.zeros_like(cells))

    def score(self, probes: Cells, solved: Cells) -> Float[np.ndarray, " p"]:
        """The gradient, given B⁻¹ `probes`."""
        root = np.sqrt(self.mode.expected).astype(probes.dtype)
        leverage = ((probes - solved) * probes).mean(axis=0)
        traces = [
            inner(root * solved, self._changed(k, root * probes)).mean() if changes else 0.0
            for k, changes in enumerate(self._changes)
        ]
        return self._explicit - (traces + (self._log_expected * leverage).sum(axis=(1, 2, 3))) / 2


class Approximation(NamedTuple):
    value: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    slopes: Slopes
    converged: bool


def approximate(
    data: LatentField,
    model_at: Callable[[np.ndarray], Any],
    start: np.ndarray,
    prior: Callable[[np.ndarray], tuple[Any, Any, Any]],
    tolerance: float,
) -> Approximation:
    """Maximise the approximate posterior of the parameters by scoring.

    Args:
        prior: its log density, gradient and Hessian.
        tolerance: the last step's length, in standard deviations.
    """
    signs = np.random.default_rng(0).integers(2, size=(_PROBES, *data.counts.shape))
    probes = (2 * signs - 1).astype(np.float32)
    solved = None
    residual = None
    value = start
    previous = 0 * start
    damping = 1.0
    for count in range(_MOST_STEPS + 1):
        mode = Mode(data, model_at(value), residual)
        slopes = Slopes(mode, model_at, value)
        solved = mode.solve(probes, 1e-2, solved)
        _, gradient, hessian = jax.device_get(prior(value))
        spectrum, vectors = np.linalg.eigh(slopes.information - hessian)
        covariance = vectors / np.maximum(np.abs(spectrum), 0.05) @ vectors.T
        score = slopes.score(probes, solved) + gradient
        step = covariance @ score
        done = step @ score < tolerance**2
        if done or count == _MOST_STEPS:
            return Approximation(value, covariance, slopes, bool(done))
        damping = damping / 2 if previous @ score < -0.5 * step @ score else min(1.3 * damping, 1)
        previous = step = damping * step / max(np.abs(step).max() / 0.7, 1)
        for _ in range(20):  # a prior may have bounds
            step = step if np.isfinite(prior(value + step)[0]) else step / 2
        value = value + step
        residual = mode.residual + np.tensordot(step, slopes.residual, 1)
    raise AssertionError
