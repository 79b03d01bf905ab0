"""The Hawkes objective summed over a history's chunks, for the solver on the host."""

import jax
import numpy as np
from jaxtyping import Float, Int

from spjax._jax.backend import quickly_compiled
from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.inference.engine.moments import moments
from spjax.inference.engine.objectives import PoissonObjective
from spjax.inference.engine.panels import Panels, Terms
from spjax.inference.engine.rows import Dense, Rows
from spjax.inference.engine.taylor import Taylor
from spjax.inference.hawkes import background
from spjax.inference.hawkes.chunks import Batch, Chunks, shared_places
from spjax.inference.hawkes.history import History
from spjax.inference.hawkes.objective import Branching, HawkesObjective
from spjax.models.time.hawkes import Hawkes
from spjax.numerics.ragged import bucket

_NARROWEST = 8  # one kernel then serves all small formulas
# Where the loss is not convex, no direction is taken to be flatter than this share of the metric.
_LEAST_CURVATURE = 0.05
_FLAT = 1e-7  # a curvature under this share of the metric has no sign
_ROUNDING = 1e-10  # an eigenvalue of a correlation matrix that may as well be zero
# The coefficients are followed by two entries that padding reads: zero, and the log of zero.
_ZERO, _LOG_OF_ZERO = -2, -1


class HawkesRows(Likelihood):
    """The background's integral over the nodes, plus `HawkesObjective` over the events.

    Attributes:
        shared_places: how many events have a parent at their very place.
        has_collapsed: whether sigma fell so low that only the events which share a place could have
            a parent. It is held from then on.
        background_share: at the last value, the events' mean chance of having no parent.
        is_concave: whether the log likelihood curved downward in every direction there.
    """

    def __init__(self, rows: background.BackgroundRows, history: History) -> None:
        layout = rows.layout
        model: Hawkes = layout.template
        self.rows = rows
        self.history = history
        self.upper = layout.upper
        self.stride = layout.stride
        self.tolerance = 1e-3 if rows.basis.latent else 1e-5
        self.has_collapsed = False

        self._trend = np.flatnonzero(rows.in_trend)
        self._dependence = np.flatnonzero(~rows.in_trend)
        self._ratios = self._dependence[: np.size(model.ratios)].reshape(len(model.ratios), -1)
        nodes = Terms(rows.nodes.matrix[:, self._trend], rows.nodes.offset, weight=rows.weight)
        self._nodes = Panels([nodes], len(self._trend))
        self._width = bucket(len(self._trend), _NARROWEST)
        self._chunks = Chunks(model, history, self._width // _NARROWEST)
        self._batches = list(self._chunks.batches())
        self._events = list(map(self._event_rows, self._batches))
        self._exposures = list(self._chunks.exposures())
        self.shared_places, nearest = shared_places(self._batches)
        self._least_sigma = min(nearest, history.reach[0]) / 4 if self.shared_places else 0.0
        self._counts = np.bincount(history.code)
        self._entries = list(map(self._entries_for, range(len(model.ratios))))
        self._unit_information = self._information_of_one_offspring()

    def _event_rows(self, batch: Batch) -> tuple[Dense, jax.Array, jax.Array]:
        """The background's design and offset at a batch's events, and the count of each row."""
        points = self.rows.points
        events = batch.events
        columns = np.zeros((self._width, self._chunks.rows))
        columns[: len(self._trend), : len(events)] = points.matrix[events[:, None], self._trend].T
        offset, count = np.zeros((2, self._chunks.rows))
        offset[: len(events)] = points.offset[events]
        count[: len(events)] = 1
        columns, offset, count = jax.device_put((columns, offset, count))
        return Dense(columns), offset, count

    def _entries_for(self, kind: int) -> Int[np.ndarray, " entries"]:
        """Where the coefficients and the dependence parameters of one type's events are.

        They read only that type's column and row of the matrix of branching ratios, which come in
        that order. The ratio that is in both comes once, between them.
        """
        chunks = self._chunks
        others = np.arange(len(self._ratios)) != kind
        absent = np.full(chunks.types - len(self._ratios), _LOG_OF_ZERO)
        shape = self._dependence[self._ratios.size :]
        columns = 0 if self.history.design is None else self.history.design.matrix.shape[1]
        return np.concatenate(
            [
                self._trend,
                np.full(self._width - len(self._trend), _ZERO),
                *(self._ratios[others, kind], absent, [self._ratios[kind, kind]]),
                *(self._ratios[kind, others], absent),
                np.insert(shape, columns, np.full(chunks.columns - columns, _ZERO)),
            ]
        )

    def _branching(self, kind: int, excitation: Taylor, offspring: Taylor) -> Branching:
        """For the ratios of `_entries_for`."""
        types = self._chunks.types
        incoming = np.insert(np.arange(types - 1), kind, types - 1)
        outgoing = np.arange(types - 1, 2 * types - 1)
        return Branching(excitation, offspring, incoming[:, None], outgoing[:, None], 2 * types - 1)

    def moments(self, value: Vector) -> Moments:
        layout = self.rows.layout
        model = layout.model(value[: layout.size], smooth=True)
        self.has_collapsed |= bool(model.sigma < self._least_sigma)
        self.held = self.has_collapsed & np.equal(layout.names, "sigma")

        background = self._nodes.moments(PoissonObjective(), value[self._trend])
        offspring = self._chunks.offspring(model, self._exposures)
        loss, score, information = self._event_moments(model, value, offspring)
        expected = model.ratios * offspring[:, :1]
        # The loss's slope in the log of a ratio is the offspring expected, less those inferred.
        inferred = expected - score[self._ratios]
        self.background_share = 1 - inferred.sum() / self._counts.sum()

        trend = np.ix_(self._trend, self._trend)
        loss += background.loss
        score[self._trend] += background.score
        information[trend] += background.information
        # The information that there would be if each event's parent were known, roughly.
        metric = expected.sum() * self._unit_information
        metric[self._ratios, self._ratios] = expected
        metric[trend] = background.information
        if not np.isfinite(loss + score.sum() + information.sum()):
            return Moments(np.inf, score, metric)
        return Moments(float(loss), score, self._made_convex(information, metric))

    def _event_moments(
        self, model: Hawkes, value: Vector, offspring: Float[np.ndarray, "types derivatives"]
    ) -> Moments:
        """The loss is linear in the offspring, so each event stands for its type's mean."""
        padded = np.append(value, [0, -np.inf])
        loss = 0.0
        score = np.zeros(len(padded))
        information = np.zeros((len(padded), len(padded)))
        objective = HawkesObjective()
        excitations = self._chunks.excitations(model, self._batches)
        for batch, events, excitation in zip(self._batches, self._events, excitations, strict=True):
            design, offset, count = events
            mean_offspring = Taylor(
                excitation.centre, offspring[batch.type] / self._counts[batch.type]
            )
            branching = self._branching(batch.type, excitation, mean_offspring)
            entries = self._entries[batch.type]
            coefficients, dependence = np.split(padded[entries], [self._width])
            rows = Rows(design, offset, count, count, branching)
            parts = quickly_compiled(moments)(objective, coefficients, dependence, rows)
            terms, gradient, hessian = map(np.asarray, parts)
            loss += float(terms)
            score[entries] += gradient
            information[np.ix_(entries, entries)] += hessian
        return Moments(loss, score[:_ZERO], information[:_ZERO, :_ZERO])

    def _information_of_one_offspring(self) -> Matrix:
        """About 1 for the log of a scale, and x xᵀ for productivity's coefficients."""
        information = np.diag(1.0 * ~self.rows.in_trend)
        if self.history.design is not None:
            matrix = self.history.design.matrix
            entries = self._dependence[self._ratios.size :][: matrix.shape[1]]
            information[np.ix_(entries, entries)] = matrix.T @ matrix / len(matrix)
        return information

    def _made_convex(self, information: Matrix, metric: Matrix) -> Matrix:
        """The fixed coefficients' block, and then what it leaves of the effects'.

        The effects' prior may make up for their own negative curvature, so that must not be spread
        over the others' standard errors.
        """
        fixed, effects = slice(self.rows.layout.size), slice(self.rows.layout.size, None)
        information = information.copy()
        raised, inverse = _convex(information[fixed, fixed], metric[fixed, fixed])
        self.is_concave = not raised.any()
        information[fixed, fixed] += raised
        explained = information[effects, fixed] @ inverse @ information[fixed, effects]
        schur = information[effects, effects] - explained
        information[effects, effects] += _convex(schur, metric[effects, effects])[0]
        return information


def _convex(matrix: Matrix, metric: Matrix) -> tuple[Matrix, Matrix]:
    """What turns over each negative curvature, as `metric` measures it; and the sum's inverse."""
    scale = 1 / np.sqrt(np.where(np.diag(metric) > 0, np.diag(metric), np.inf))
    spectrum, vectors = np.linalg.eigh(metric * np.outer(scale, scale))
    is_seen = spectrum > _ROUNDING
    whitening = scale[:, None] * vectors[:, is_seen] / np.sqrt(spectrum[is_seen])
    curvatures, directions = np.linalg.eigh(whitening.T @ matrix @ whitening)
    directions = whitening @ directions
    turned = np.where(curvatures < -_FLAT, np.maximum(-curvatures, _LEAST_CURVATURE), curvatures)
    loadings = metric @ directions
    inverse = directions / np.where(turned > _FLAT, turned, np.inf) @ directions.T
    return loadings * (turned - curvatures) @ loadings.T, inverse
