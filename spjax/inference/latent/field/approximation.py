"""The Laplace approximation to an LGCP's field, with no matrix formed. It runs on the host.

With C the field's covariance and W the expected counts at the mode, every solve is by
preconditioned conjugate gradients on B = I + √W C √W. The slope of log det B is exact for the
preconditioner, and fixed probes give the rest.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.inference.latent.field.operators import Cells, Operator, Preconditioner
from spjax.models.capabilities import HasLatentField
from spjax.numerics.fft import host_fft
from spjax.numerics.linear import conjugate_gradients, inner
from spjax.simulation.latent.exposure import Columns, Exposure
from spjax.simulation.latent.latent_field import LatentField, unfolded

_NUDGE = 1e-4
_MOST_STEPS = 40
_MOST_ITERATIONS = 1000
_VALUES_AT_ONCE = 1 << 16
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
        weight: the diagonal W, which here is the expected counts.
    """

    def __init__(
        self,
        data: Gridded | LatentField,
        model: HasLatentField,
        start: Cells | None,
        strength: float = 1.0,
    ) -> None:
        self._bind(data, model, strength)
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
                self.preconditioner = Preconditioner(self.covariance, self.weight)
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

    def _bind(self, data: Gridded | LatentField, model: HasLatentField, strength: float) -> None:
        self.data = data
        self.strength = strength
        matrix = np.asarray(strength**2 * model.matrix)
        self.covariance = Operator(matrix, data.spectra.power(model.width))
        self.logs, self.at_points = self.trend_of(model)
        self.exposure = (np.exp(self.logs) * data.exposure.area).sum(axis=1)
        self.dtype = np.float32 if data.counts.sum() < _SINGLE_PRECISION else np.float64

    def trend_of(self, model: HasLatentField) -> tuple[np.ndarray, float]:
        """The trend on each tile, and its sum over the points."""
        exposure = self.data.exposure
        return np.asarray(exposure.log_tiles(model.trend)), float(exposure.at_points(model.trend))

    def _visit(self, residual: Cells, rise: Cells) -> float:
        self.residual = residual
        self._rise = rise
        self.field = rise - np.diag(self.covariance.matrix)[:, None, None] / 2
        self.weight = self.expected = self.exposure * np.exp(np.minimum(self.field, 100))
        return float((self.data.counts * self.field - self.expected - residual * rise / 2).sum())

    @property
    def log_likelihood(self) -> float:
        """Of the points, given this `field`."""
        expected = self.exposure * np.exp(self.field)
        return self.at_points + float((self.data.counts * self.field - expected).sum())

    def solve(self, right: Cells, tolerance: float = 1e-3) -> Cells:
        """B⁻¹ `right`."""
        root = np.sqrt(self.weight).astype(self.dtype)
        covariance = Operator(self.covariance.matrix, self.covariance.quarter.astype(self.dtype))

        def times(cells: Cells) -> Cells:
            return cells + root * covariance(root * cells)

        rights = right.astype(self.dtype).reshape(-1, *root.shape)
        found = np.empty_like(rights)
        step = max(_VALUES_AT_ONCE // root.size, 1)
        for first in range(0, len(rights), step):
            some = slice(first, first + step)
            options = tolerance, _MOST_ITERATIONS, self.preconditioner
            found[some] = conjugate_gradients(times, rights[some], *options)
        return found.reshape(right.shape)

    def precision(self, cells: Cells, tolerance: float = 1e-4) -> Cells:
        """(C + W⁻¹)⁻¹ `cells`."""
        root = np.sqrt(self.weight)
        return root * self.solve(root * cells, tolerance / 10)

    def errors(self, rng: np.random.Generator, count: int) -> Iterator[tuple[Cells, Cells]]:
        """Draws from the Gaussian, less its centre, a few at a time; each with its `residual`.

        Each is a prior draw, less its estimate from noisy data.
        """
        matrix, quarter = self.covariance
        types, ny, nx = self.weight.shape
        fft = host_fft()
        torus = self.covariance.torus
        gain = np.sqrt(np.maximum(unfolded(quarter), 0)).astype(self.dtype)
        mixing = np.linalg.cholesky(matrix).astype(self.dtype)
        root = np.sqrt(self.weight).astype(self.dtype)
        calls = -(-count // max(_VALUES_AT_ONCE // root.size, 1))
        for size in map(len, np.array_split(np.arange(count), calls)):
            waves = gain * fft.rfft2(rng.standard_normal((size, types, *torus), self.dtype))
            prior = np.einsum("ab,nbij->naij", mixing, fft.irfft2(waves, torus)[..., :ny, :nx])
            noisy = root * prior + rng.standard_normal(prior.shape, self.dtype)
            pull = root * self.solve(noisy, 2e-2)
            yield prior - self.covariance(pull), pull


def probes_for(shape: tuple[int, ...]) -> Cells:
    """Eight sets of signs, whose products cancel exactly between near cells."""
    from scipy.linalg import hadamard

    _, rows, columns = np.indices(shape)
    signs = 2 * np.random.default_rng(0).integers(2, size=shape) - 1
    return (hadamard(8)[:, (3 * rows + columns) % 8] * signs).astype(np.float32)  # pyright: ignore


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

    def score(self, probes: Cells) -> tuple[Float[np.ndarray, " p"], float]:
        """For matched moments: the log likelihood's gradient, and the field's effective size."""
        # Solves from zero leave an error of second order. A warm start's would bias the traces.
        solved = self.mode.solve(probes, 1e-2)
        near = self.mode.preconditioner
        probes = probes.astype(solved.dtype, copy=False)
        nearly = near(probes)
        root = np.sqrt(self.mode.weight).astype(solved.dtype)
        traces = np.zeros(len(self._changes))
        for entry, changes in enumerate(self._changes):
            for change in changes:
                each = zip(solved, probes, strict=True)
                traces[entry] += np.mean([inner(root * s, change(root * z)) for s, z in each])
                traces[entry] -= near.trace_error(change, probes, nearly)
        gap = np.sum((nearly - solved) * probes, dtype=float) / len(probes)
        return self._explicit - traces / 2, float((1 - near.diagonal).sum() + gap)
