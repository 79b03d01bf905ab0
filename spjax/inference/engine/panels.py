"""An objective summed over any number of rows, by kernels that are compiled for a width alone.

Rows are cut into *panels*, each dense over the columns that it touches. Rows that share their
group and their knots go together, so the work follows the blocks and bands of a sparse design.
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax.backend import backend, quickly_compiled
from spjax.bounds import check_limit
from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.inference.engine.moments import BlockMoments, half_trace, moments
from spjax.inference.engine.objectives import Objective
from spjax.inference.engine.rows import Dense, Rows
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.numerics.low_rank import AnyMatrix, congruent, principal_blocks
from spjax.numerics.ragged import bucket

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DesignMatrix: TypeAlias = "Float[np.ndarray, 'rows p'] | csr_array"

# Sparse rows go in short panels, which touch few columns. Dense ones gain nothing by that.
_SPARSE_ROWS = 256
_DENSE_ROWS = 1024
_NARROWEST = 8  # one kernel then serves all small formulas
# A long sum goes in calls of this many times the usual size, as each call has a fixed cost.
_LONG_CALL = 16


class Terms(NamedTuple):
    """`Rows` on the host, of any number. A row with no weight and no count adds nothing."""

    matrix: DesignMatrix
    offset: Float[np.ndarray, " rows"] | float
    weight: Float[np.ndarray, " rows"] | float = 0.0
    count: Float[np.ndarray, " rows"] | float = 0.0  # pyright: ignore[reportIncompatibleMethodOverride]

    @property
    def shape(self) -> tuple[int, int]:
        return cast(tuple[int, int], self.matrix.shape)


class _Stack(NamedTuple):
    """Panels of one width. A panel's unused columns have the number one past the last."""

    columns: Int[np.ndarray, "panels width"]
    rows: Rows


class Panels:
    """The rows of one sum, held on the device.

    Args:
        size: the number of columns.
        is_sparse: whether the information is to be a sparse array.
    """

    def __init__(self, blocks: Iterable[Terms], size: int, *, is_sparse: bool = False) -> None:
        self.size = size
        self.is_sparse = is_sparse
        self._stacks: list[_Stack] = []
        self.values = 0
        for terms in blocks:
            is_dense = isinstance(terms.matrix, np.ndarray)
            for stack in _dense_stacks(terms) if is_dense else _sparse_stacks(terms):
                self.values += stack.columns.shape[1] * stack.rows.offset.size
                what = f"A design of over {self.values:,} values"
                remedy = "Lower k, or use coarser rasters or a smaller grid="
                check_limit("design", self.values, what, remedy)
                self._stacks.append(_Stack(stack.columns, jax.device_put(stack.rows)))

    def moments(self, objective: Objective, coefficients: Vector) -> Moments:
        padded = np.append(coefficients, 0)
        loss = np.float64(0)
        score = np.zeros(len(padded))
        information = _BlockSum(self.size, is_sparse=self.is_sparse)
        kernel = quickly_compiled(stack_moments)
        for columns, rows in self._stacks:
            losses, scores, blocks = map(np.asarray, kernel(objective, padded[columns], rows))
            loss += losses.sum()
            np.add.at(score, columns.ravel(), scores.ravel())
            information.add(columns, blocks)
        return Moments(loss, score[:-1], information.total())

    def log_determinant_gradient(
        self, objective: Objective, coefficients: Vector, covariance: AnyMatrix
    ) -> Vector:
        """The gradient of ½ tr(`covariance` × information) in the coefficients."""
        padded = np.append(coefficients, 0)
        gradient = np.zeros(len(padded))
        kernel = quickly_compiled(stack_trace_gradients)
        for columns, rows in self._stacks:
            # An unused column is zero, so any covariance serves for it.
            blocks = principal_blocks(covariance, np.minimum(columns, self.size - 1))
            gradients = np.asarray(kernel(objective, padded[columns], blocks, rows))
            np.add.at(gradient, columns.ravel(), gradients.ravel())
        return gradient[:-1]


def stack_moments(
    objective: Objective, coefficients: Float[Array, "panels width"], rows: Rows
) -> BlockMoments:
    """Each panel's `moments`."""

    def of_panel(panel: tuple[Array, Rows]) -> BlockMoments:
        coefficients, rows = panel
        return moments(objective, coefficients, jnp.zeros(0), rows)

    return backend().map(of_panel, (coefficients, rows))


def stack_trace_gradients(
    objective: Objective,
    coefficients: Float[Array, "panels width"],
    covariances: Float[Array, "panels width width"],
    rows: Rows,
) -> Float[Array, "panels width"]:
    """Each panel's part of `Panels.log_determinant_gradient`."""
    gradient = jax.grad(half_trace, argnums=1)
    return backend().map(
        lambda panel: gradient(objective, *panel), (coefficients, covariances, rows)
    )


class _BlockSum:
    """A square matrix, summed from blocks among some of its columns."""

    def __init__(self, size: int, *, is_sparse: bool) -> None:
        self._side = size + 1
        self._dense = None if is_sparse else np.zeros(self._side**2)
        self._entries = [np.zeros(0, int)]
        self._values = [np.zeros(0)]

    def add(self, columns: Int[np.ndarray, "panels width"], blocks: np.ndarray) -> None:
        entries = columns[:, :, None] * self._side + columns[:, None, :]
        if self._dense is not None:
            np.add.at(self._dense, entries.ravel(), blocks.ravel())
        else:
            self._entries.append(entries[blocks != 0])
            self._values.append(blocks[blocks != 0])

    def total(self) -> Matrix:
        shape = self._side, self._side
        if self._dense is not None:
            return self._dense.reshape(shape)[:-1, :-1]
        from scipy.sparse import csr_array

        entries = np.divmod(np.concatenate(self._entries), self._side)
        return cast(Matrix, csr_array((np.concatenate(self._values), entries), shape)[:-1, :-1])


def _calls(panels: int, width: int, rows: int) -> Iterator[tuple[slice, int]]:
    """The panels of each call, and how many that call has room for."""
    usual = max(backend().rows * _NARROWEST // (width * rows), 1)
    first = 0
    while first < panels:
        room = usual * (_LONG_CALL if panels - first >= usual * _LONG_CALL else 1)
        yield slice(first, min(first + room, panels)), room
        first += room


def _by_panel(terms: Terms, order: Int[np.ndarray, " rows"] | slice, rows: int) -> list[np.ndarray]:
    """The offsets, weights and counts in this order, with a row for each panel."""
    length = terms.shape[0]
    vectors = (np.broadcast_to(vector, length)[order] for vector in terms[1:])
    return [
        np.pad(vector.astype(float), (0, -length % rows)).reshape(-1, rows) for vector in vectors
    ]


def _stack(columns: np.ndarray, design: np.ndarray, vectors: Iterable[np.ndarray]) -> _Stack:
    """With empty panels after those that `vectors` fill."""
    padded = (np.pad(vector, [(0, len(design) - len(vector)), (0, 0)]) for vector in vectors)
    return _Stack(columns, Rows(Dense(design), *padded))  # pyright: ignore[reportArgumentType]


def _dense_stacks(terms: Terms) -> Iterator[_Stack]:
    length, size = terms.shape
    width = bucket(size, _NARROWEST)
    vectors = _by_panel(terms, slice(None), _DENSE_ROWS)
    for panels, room in _calls(len(vectors[0]), width, _DENSE_ROWS):
        design = np.zeros((room, width, _DENSE_ROWS))
        for panel, first in zip(
            design, range(panels.start * _DENSE_ROWS, length, _DENSE_ROWS), strict=False
        ):
            panel[:size, : length - first] = terms.matrix[first : first + _DENSE_ROWS].T
        columns = np.tile(np.minimum(np.arange(width), size), (room, 1))
        yield _stack(columns, design, (vector[panels] for vector in vectors))


def _entries(matrix: "csr_array") -> tuple[Int[np.ndarray, "rows few"], np.ndarray]:
    """Each row's columns and values. A short row is filled with zeros in the unused column."""
    length, size = cast(tuple[int, int], matrix.shape)
    counts = np.diff(matrix.indptr)
    few = counts.max(initial=1)
    if matrix.nnz == length * few:
        return matrix.indices.reshape(length, few), matrix.data.reshape(length, few)
    is_entry = np.arange(few) < counts[:, None]
    index = np.full(is_entry.shape, size, np.int32)
    value = np.zeros(is_entry.shape)
    index[is_entry] = matrix.indices
    value[is_entry] = matrix.data
    return index, value


def _sparse_stacks(terms: Terms) -> Iterator[_Stack]:
    length, size = terms.shape
    index, value = _entries(cast("csr_array", terms.matrix))
    few = index.shape[1]

    # Rows with like sums of their columns' numbers have like columns, and share a panel.
    order = np.argsort(np.einsum("ij->i", index), kind="stable")
    vectors = _by_panel(terms, order, _SPARSE_ROWS)
    members = np.pad(order, (0, -length % _SPARSE_ROWS), "edge").reshape(-1, _SPARSE_ROWS)

    # Each panel numbers the columns that it touches.
    touched = []
    places = []
    for rows in members:
        columns = index.take(rows, axis=0).astype(np.intp)
        is_touched = np.zeros(size + 1, bool)
        is_touched[columns] = True
        touched.append(np.flatnonzero(is_touched[:size]))
        places.append((is_touched.cumsum(dtype=np.int32) - 1).take(columns))
    widths = np.array([bucket(len(columns), _NARROWEST) for columns in touched], int)

    for width in np.unique(widths).tolist():
        of_width = np.flatnonzero(widths == width)
        for some, room in _calls(len(of_width), width, _SPARSE_ROWS):
            columns = np.full((room, width), size)
            shape = room, _SPARSE_ROWS, bucket(few, _NARROWEST)
            place, entry = np.zeros(shape, np.int32), np.zeros(shape)
            for k, panel in enumerate(of_width[some]):
                columns[k, : len(touched[panel])] = touched[panel]
                place[k, :, :few] = places[panel]
                entry[k, :, :few] = value.take(members[panel], axis=0)
            design = quickly_compiled(dense_panels, "width")(place, entry, width=width)
            yield _stack(columns, design, (vector[of_width[some]] for vector in vectors))


def dense_panels(
    place: Int[Array, "panels rows few"], value: Float[Array, "panels rows few"], width: int
) -> Float[Array, "panels width rows"]:
    """Sparse rows, laid out over each panel's own columns."""

    def of_panel(entries: tuple[Array, Array]) -> Array:
        place, value = entries
        rows = len(place)
        cell = place * rows + jnp.arange(rows, dtype=place.dtype)[:, None]
        return jnp.zeros(width * rows, value.dtype).at[cell].add(value).reshape(width, rows)

    return backend().map(of_panel, (place, value))


class RowLikelihood(Likelihood):
    """An objective on panels, for a solver.

    Args:
        transform: from the coefficients to the panels' columns, if they differ.
    """

    couples_rows = False

    def __init__(
        self,
        objective: Objective,
        panels: Panels,
        layout: Layout[Model],
        transform: "DesignMatrix | None" = None,
    ) -> None:
        self.objective = objective
        self.panels = panels
        self.transform = transform
        self.upper = layout.upper
        self.stride = layout.stride

    def on_columns(self, value: Vector) -> Vector:
        return value if self.transform is None else self.transform @ value

    def pulled_back(self, moments: Moments) -> Moments:
        """Moments in the panels' columns, as moments in the coefficients."""
        transform = self.transform
        if transform is None:
            return moments
        loss, score, information = moments
        return Moments(loss, score @ transform, transform.T @ information @ transform)

    def moments(self, value: Vector) -> Moments:
        self.value = value
        return self.pulled_back(self.panels.moments(self.objective, self.on_columns(value)))

    def log_determinant_gradient(self, covariance: AnyMatrix) -> Vector:
        transform = self.transform
        covariance = covariance if transform is None else congruent(transform, covariance)
        coefficients = self.on_columns(self.value)
        gradient = self.panels.log_determinant_gradient(self.objective, coefficients, covariance)
        return gradient if transform is None else gradient @ transform
