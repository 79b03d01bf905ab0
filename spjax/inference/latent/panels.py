"""A composite likelihood or pseudolikelihood of many columns, of which each row touches few.

Rows are cut into *panels*, each dense over the columns that it touches. Neighbouring rows share
their groups, their type and their knots, so the work follows the blocks and bands of the design.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.bounds import check_limit
from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.inference.latent.sparse_rows import FrameRows, Sparse, SparseRows, sparse
from spjax.models.formula.latent.base import LatentTerm
from spjax.numerics.elementary import safe_log

_ROWS = 4096
_BARRED = -10.0  # a log factor this low acts as a hard core
_LOG_STRIDE = 0.7


class Panel(NamedTuple):
    columns: Int[np.ndarray, " own"]
    matrix: Float[np.ndarray, "own rows"]
    offset: Float[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]


def panels_of(rows: SparseRows) -> Iterator[Panel]:
    matrix = rows.matrix
    weight = rows.weight * (np.asarray(rows.cores) == 0)
    for first in range(0, len(weight), _ROWS):
        some = slice(first, first + _ROWS)
        ends = matrix.indptr[first : first + _ROWS + 1]
        entries = slice(ends[0], ends[-1])
        index = matrix.indices[entries]
        values = matrix.data[entries]
        is_touched = np.bincount(index, values != 0, matrix.shape[1]) > 0
        columns = np.flatnonzero(is_touched)
        place = np.where(is_touched, np.cumsum(is_touched) - 1, len(columns))
        dense = np.zeros((len(columns) + 1, len(ends) - 1))
        dense[place[index], np.repeat(np.arange(len(ends) - 1), np.diff(ends))] = values
        offset = np.where(weight[some] > 0, rows.offset[some], -np.inf)
        yield Panel(columns, dense[:-1], offset, weight[some])


def _logistic(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))


class ClosePairs(NamedTuple):
    """What the innovation variance of one frame needs."""

    points: SparseRows
    ends: Int[np.ndarray, "2 links"]
    change: SparseRows
    nodes: list[SparseRows]
    log_rho: float | None


class PanelLikelihood(Likelihood):
    """Σ w λ(node) - Σ log λ(point), or the logistic loss, over all the frames.

    Args:
        held: the score's excess variance, if it is known beforehand.

    Attributes:
        peak: the largest log λ at a point.
    """

    def __init__(
        self, frames: Sequence[FrameRows], terms: Sequence[LatentTerm], held: Matrix | None = None
    ) -> None:
        layout = frames[0].layout
        self._frames = frames
        self._held = held
        self._factors = np.pad(layout.factors, (0, frames[0].width - layout.size))
        self._is_linear = all(frame.is_linear for frame in frames)
        self._is_logistic = hasattr(frames[0].data, "log_rho")
        self._panels: list[Panel] | None = None
        self.upper = layout.upper
        is_curved = ~layout.in_trend & (not self._is_linear)
        self.stride = np.minimum(layout.stride, np.where(is_curved, _LOG_STRIDE, np.inf))
        blocks = [
            sparse().eye_array(own.width) if own.transform is None else own.transform
            for own in terms
        ]
        self.transform = sparse().block_diag([sparse().eye_array(layout.size), *blocks], "csr")
        if self.transform.shape[0] <= 512:
            self.transform = self.transform.toarray()

    def _build(self, value: Vector) -> list[Panel]:
        """For an interaction that is not log-linear, the rows are its tangent at `value`."""
        panels = []
        self._total = np.zeros(len(self._factors))
        self._constant = 0.0
        self._points = []
        self._pairs = []
        values = 0
        for frame in self._frames:
            data: Any = frame.data
            log_rho = float(data.log_rho[0]) if self._is_logistic else None
            points = frame.points(value)
            self._points.append(points)
            self._total += points.weight @ points.matrix
            self._constant += points.weight @ (points.offset - (log_rho or 0))
            nodes = []
            for rows in frame.nodes(value):
                nodes += [rows] * (data.links is not None)
                if log_rho is not None:
                    rows = rows._replace(offset=rows.offset - log_rho, weight=np.sign(rows.weight))
                own = list(panels_of(rows))
                values += sum(panel.matrix.size for panel in own)
                remedy = "Lower k, or use coarser rasters or a smaller grid="
                check_limit("design", values, f"A design of over {values:,} values", remedy)
                panels += own
            if log_rho is not None:
                panels += panels_of(points._replace(offset=points.offset - log_rho))
            if data.links is not None:
                self._pairs.append(ClosePairs(points, *frame.links(value), nodes, log_rho))
        return panels

    def moments(self, value: Vector) -> Moments:
        if self._panels is None or not self._is_linear:
            self._panels = self._build(value)
        self._local = local = self.transform @ value
        loss = -self._total @ local - self._constant
        score = -self._total
        information = np.zeros((len(local),) * 2)
        self._third = []
        for columns, matrix, offset, weight in self._panels:
            log = local[columns] @ matrix + offset
            if self._is_logistic:
                chance = _logistic(log)
                loss += weight @ np.logaddexp(0, log)
                first = weight * chance
                second = first * (1 - chance)
                self._third.append(second * (1 - 2 * chance))
            else:
                first = second = weight * np.exp(log)
                loss += first.sum()
                self._third.append(first)
            score[columns] += matrix @ first
            information[np.ix_(columns, columns)] += (matrix * second) @ matrix.T
        return Moments(float(loss), score @ self.transform, self._pulled_back(information))

    def _pulled_back(self, matrix: Matrix) -> Matrix:
        return self.transform.T @ matrix @ self.transform

    @property
    def peak(self) -> float:
        logs = (own.offset + own.matrix @ self._local for own in self._points)
        return max(float(own.max(initial=-np.inf)) for own in logs)

    def log_determinant_gradient(self, covariance: Matrix) -> Vector:
        local = self.transform @ covariance @ self.transform.T
        total = np.zeros(len(local))
        for (columns, matrix, _, _), third in zip(self._panels or (), self._third, strict=True):
            leverage = np.einsum("ij,ij->j", local[np.ix_(columns, columns)] @ matrix, matrix)
            total[columns] += matrix @ (third * leverage)
        return total @ self.transform / 2

    def excess(self) -> Matrix | None:
        if not self._pairs:
            return self._held
        barred = self._factors & (self._local < _BARRED)
        total = np.zeros((len(self._local),) * 2)
        for own in self._pairs:
            parts = [close_pair_variance(own, self._local)]
            parts += [_forbidden(rows, self._local, barred, own.log_rho) for rows in own.nodes]
            for part in parts:
                if part is not None:
                    entries = part.tocoo()
                    np.add.at(total, (entries.row, entries.col), entries.data)
        return self._pulled_back(total)


def _damping(log: np.ndarray, log_rho: float | None) -> np.ndarray:
    """The factor by which an estimating function differs from the gradient of log λ."""
    return np.ones(len(log)) if log_rho is None else _logistic(log_rho - log)


def close_pair_variance(pairs: ClosePairs, value: Vector) -> Sparse:
    """A₂ + A₃ of `innovation.py`, multiplied out so that no pair holds a point's whole row."""
    points, (u, v), change, _, log_rho = pairs
    log = points.offset + points.matrix @ value
    delta = change.offset + change.matrix @ value
    without_u, without_v = (_damping(log[end] - delta, log_rho) for end in (u, v))
    gap_u = _damping(log[u], log_rho) - without_u
    gap_v = _damping(log[v], log_rho) - without_v
    both = without_u * without_v
    odds = np.expm1(-delta) * both

    def on_points(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> Sparse:
        return sparse().csr_array((values, (rows, columns)), shape=(len(log), size))

    each = np.arange(len(u))
    between = on_points(odds + gap_u * gap_v, u, v, len(log))
    mixed = np.r_[gap_u * without_v - odds, gap_v * without_u - odds]
    with_change = on_points(mixed, np.r_[u, v], np.r_[each, each], len(u))
    half = points.matrix.T @ (between @ points.matrix + with_change @ change.matrix)
    half = half + change.matrix.T @ (change.matrix * (odds + both)[:, None])
    return half + half.T


def _forbidden(
    nodes: SparseRows, value: Vector, barred: np.ndarray, log_rho: float | None
) -> Sparse | None:
    """What hard cores add, as in `pair_terms`."""
    if not (barred.any() or np.any(nodes.cores)):
        return None
    cores = nodes.cores + nodes.matrix @ barred
    (kept,) = np.nonzero((cores >= 1) & (cores < 2) & (nodes.weight > 0))
    matrix = (nodes.matrix[kept] * ~barred).tocsr()
    log = nodes.offset[kept] + matrix @ value
    mass = np.exp(log + safe_log(nodes.weight[kept])) * _damping(log, log_rho) ** 2
    return matrix.T @ (matrix * mass[:, None])
