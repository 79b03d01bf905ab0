"""The Laplace approximation to an LGCP's field, with no matrix formed. It runs on the host.

With C the field's covariance and W the expected counts at the mode, every solve is by
preconditioned conjugate gradients on B = I + √W C √W. The slope of log det B is exact for the
preconditioner, and fixed random probes give the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from spjax.inference.laplace.field.operators import Cells, Operator, Preconditioner
from spjax.models.capabilities import HasLatentField
from spjax.numerics.fft import host_fft
from spjax.numerics.linear import conjugate_gradients, inner
from spjax.simulation.latent.exposure import Columns, Exposure
from spjax.simulation.latent.latent_field import LatentField, unfolded

_NUDGE = 1e-4
_MOST_STEPS = 40
_MOST_ITERATIONS = 1000
_VALUES_AT_ONCE = 1 << 17
_STALE = 1.5  # a change in a log count, after which the preconditioner is made again
_SINGLE_PRECISION = 3e4  # the most points for which B is well enough conditioned


class Gridded(NamedTuple):
    """A pattern's counts in cells, with what `LatentField` has of the same names."""

    counts: Float[np.ndarray, "types ny nx"]
    exposure: Exposure
    spectra: Any


class Mode:
    """The field's conditional mode under one model, and the Gaussian around it.

    Attributes:
        residual: counts less `expected` counts. The field is its mean plus C times this.
    """

    def __init__(
        self,
        data: Gridded | LatentField,
        model: HasLatentField,
        start: Cells | None,
        strength: float = 1.0,
    ) -> None:
        self.data = data
        self.strength = strength
        self.covariance = self.covariance_of(model)
        self.logs, self.at_points = self.trend_of(model)
        self.exposure = (np.exp(self.logs) * data.exposure.area).sum(axis=1)
        self.dtype = np.float32 if data.counts.sum() < _SINGLE_PRECISION else np.float64
        zeros = np.zeros(data.counts.shape)
        height = self._visit(zeros, zeros)
        if start is not None:
            warm = self._visit(start, self.covariance(start))
            height = warm if warm > height else self._visit(zeros, zeros)
        built = None
        for _ in range(_MOST_STEPS):
            before = self.residual
            rise = self._rise
            if built is None or np.abs(rise - built).max() > _STALE:
                self.preconditioner = Preconditioner(self.covariance, self.expected)
                built = rise
            gap = data.counts - self.expected - before
            step = gap - self.precision(self.covariance(gap), 3e-2)
            lift = self.covariance(step)
            gain = (gap * lift).sum()
            if gain < 1e-4:
                break
            for length in 0.5 ** np.arange(20):
                trial = self._visit(before + length * step, rise + length * lift)
                if trial > height + 1e-4 * length * gain:
                    break
            height = trial  # pyright: ignore[reportPossiblyUnboundVariable]
            if gain < 1e-2:
                break

    def covariance_of(self, model: HasLatentField) -> Operator:
        matrix = np.asarray(self.strength**2 * model.matrix)
        return Operator(matrix, self.data.spectra.power(model.width))

    def trend_of(self, model: HasLatentField) -> tuple[np.ndarray, float]:
        """The trend on each tile, and its sum over the points."""
        exposure = self.data.exposure
        return np.asarray(exposure.log_tiles(model.trend)), float(exposure.at_points(model.trend))

    def _visit(self, residual: Cells, rise: Cells) -> float:
        self.residual = residual
        self._rise = rise
        self.field = rise - np.diag(self.covariance.matrix)[:, None, None] / 2
        self.expected = self.exposure * np.exp(np.minimum(self.field, 100))
        return float((self.data.counts * self.field - self.expected - residual * rise / 2).sum())

    @property
    def log_likelihood(self) -> float:
        """Of the points, given the field at its mode."""
        return self.at_points + float((self.data.counts * self.field - self.expected).sum())

    def solve(self, right: Cells, tolerance: float = 1e-3, start: Cells | None = None) -> Cells:
        """B⁻¹ `right`."""
        root = np.sqrt(self.expected).astype(self.dtype)
        covariance = Operator(self.covariance.matrix, self.covariance.quarter.astype(self.dtype))

        def times(cells: Cells) -> Cells:
            return cells + root * covariance(root * cells)

        rights = right.astype(self.dtype).reshape(-1, *root.shape)
        found = np.empty_like(rights)
        step = max(_VALUES_AT_ONCE // root.size, 1)
        for first in range(0, len(rights), step):
            some = slice(first, first + step)
            guess = None if start is None else start[some]
            options = tolerance, _MOST_ITERATIONS, guess, self.preconditioner
            found[some] = conjugate_gradients(times, rights[some], *options)
        return found.reshape(right.shape)

    def precision(self, cells: Cells, tolerance: float = 1e-4) -> Cells:
        """(C + W⁻¹)⁻¹ `cells`."""
        root = np.sqrt(self.expected)
        return root * self.solve(root * cells, tolerance / 10)

    def sample(self, rng: np.random.Generator, *many: int) -> Cells:
        """Draws from the Gaussian, less the mode: each a prior draw, corrected by noisy data."""
        matrix, quarter = self.covariance
        types, ny, nx = self.field.shape
        fft = host_fft()
        torus = self.covariance.torus
        gain = np.sqrt(np.maximum(unfolded(quarter), 0)).astype(self.dtype)
        waves = gain * fft.rfft2(rng.standard_normal((*many, types, *torus), self.dtype))
        fields = fft.irfft2(waves, torus)[..., :ny, :nx]
        prior = np.einsum("ab,...bij->...aij", np.linalg.cholesky(matrix), fields)
        root = np.sqrt(self.expected)
        noisy = root * prior + rng.standard_normal(prior.shape, self.dtype)
        return prior - self.covariance((root * self.solve(noisy, 3e-3)).astype(self.dtype))


def probes_for(shape: tuple[int, ...]) -> Cells:
    """Sixteen sets of signs, whose products cancel exactly between cells under four apart."""
    from scipy.linalg import hadamard

    _, rows, columns = np.indices(shape)
    signs = 2 * np.random.default_rng(0).integers(2, size=shape) - 1
    return (hadamard(16, np.float32)[:, rows % 4 * 4 + columns % 4] * signs).astype(np.float32)  # pyright: ignore


class Slopes:
    """How the mode and the approximate log likelihood change with each entry of `value`.

    A formula's coefficients must be its first entries.

    Attributes:
        residual, field: the derivatives of the mode's own.
        information: the average of the observed and the expected information.
    """

    def __init__(
        self, mode: Mode, model_at: Callable[[np.ndarray], Any], value: np.ndarray
    ) -> None:
        self.mode = mode
        matrix, quarter = mode.covariance
        exposure = mode.data.exposure
        is_formula = isinstance(exposure.sites, Columns)
        logs = list(exposure.sites.rows) if isinstance(exposure.sites, Columns) else []
        totals = list(exposure.points.matrix[0]) if is_formula else []  # pyright: ignore
        self._changes: list[list[Operator]] = [[] for _ in logs]
        means = np.zeros((len(value), len(matrix), 1, 1))
        for entry in range(len(logs), len(value)):
            nudge = _NUDGE * (np.arange(len(value)) == entry)
            models = model_at(value + nudge), model_at(value - nudge)
            up, down = (np.asarray(mode.strength**2 * own.matrix) for own in models)
            changes = [Operator((up - down) / (2 * _NUDGE), quarter)] if np.any(up != down) else []
            means[entry, :, 0, 0] = -np.diag(up - down) / (4 * _NUDGE)
            if models[0].width != models[1].width:
                up, down = (mode.data.spectra.power(own.width) for own in models)
                changes.append(Operator(matrix, (up - down) / (2 * _NUDGE)))
            self._changes.append(changes)
            if not is_formula:
                high, low = map(mode.trend_of, models)
                with np.errstate(invalid="ignore"):  # an offset may be -inf
                    logs.append(np.nan_to_num(high[0] - low[0]) / (2 * _NUDGE))
                totals.append((high[1] - low[1]) / (2 * _NUDGE))

        share = np.exp(mode.logs) * exposure.area / np.maximum(mode.exposure, 1e-300)[:, None]
        tiles = np.reshape(logs, (len(logs), *mode.logs.shape))
        trend = np.zeros((len(value), *mode.field.shape))
        trend[: len(logs)] = np.einsum(
            "ptkij,tkij->ptij", np.broadcast_to(tiles, (len(logs), *share.shape)), share
        )
        pulled = np.array([self._changed(k, mode.residual) for k in range(len(value))])
        pushes = np.stack([trend + means, pulled])
        solved = np.zeros_like(pushes)
        moving = pushes.any(axis=(2, 3, 4))
        solved[moving] = mode.precision(pushes[moving], 3e-2)
        self.residual = -solved.sum(axis=0)
        self.field = means + pulled + np.array(list(map(mode.covariance, self.residual)))
        self._log_expected = trend + self.field

        axes = ((1, 2, 3), (1, 2, 3))
        first, second = (np.tensordot(a, b, axes) for a, b in zip(pushes, solved, strict=True))
        information = first + second / 2
        within = (tiles - trend[: len(logs), :, None]) * np.sqrt(share * mode.expected[:, None])
        within = within.reshape(len(logs), share.size)
        information[: len(logs), : len(logs)] += within @ within.T
        self.information = (information + information.T) / 2
        cells = mode.residual * (means + pulled / 2) - mode.expected * trend
        self._explicit = np.pad(totals, (0, len(value) - len(totals))) + cells.sum(axis=(1, 2, 3))

    def _changed(self, entry: int, cells: Cells) -> Cells:
        return sum((change(cells) for change in self._changes[entry]), np.zeros_like(cells))

    def score(self, probes: Cells, solved: Cells) -> tuple[Float[np.ndarray, " p"], float]:
        """Given B⁻¹ `probes`: the gradient, and the field's effective degrees of freedom."""
        near = self.mode.preconditioner
        probes = probes.astype(solved.dtype, copy=False)
        nearly = near(probes)
        root = np.sqrt(self.mode.expected).astype(solved.dtype)
        leverage = 1 - near.diagonal - ((solved - nearly) * probes).mean(axis=0)
        traces = np.zeros(len(self._changes))
        for entry, changes in enumerate(self._changes):
            for change in changes:
                each = zip(solved, probes, strict=True)
                traces[entry] += np.mean([inner(root * s, change(root * z)) for s, z in each])
                traces[entry] -= near.trace_error(change, probes, nearly)
        through_weights = (self._log_expected * leverage).sum(axis=(1, 2, 3))
        return self._explicit - (traces + through_weights) / 2, float(leverage.sum())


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
    probes = probes_for(data.counts.shape)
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
        score = slopes.score(probes, solved)[0] + gradient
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
