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
from spjax.inference.first_order.innovation import (
    ClosePairs,
    close_pair_variance,
    hard_core_variance,
)
from spjax.inference.latent.sparse_rows import FrameRows, SparseRows, sparse
from spjax.models.formula.latent.base import LatentTerm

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
            parts += [
                hard_core_variance(rows, self._local, barred, own.log_rho) for rows in own.nodes
            ]
            for part in parts:
                if part is not None:
                    entries = part.tocoo()
                    np.add.at(total, (entries.row, entries.col), entries.data)
        return self._pulled_back(total)
