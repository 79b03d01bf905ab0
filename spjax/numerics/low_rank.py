"""Matrices that are too large to hold, but are a sparse part plus a product of thin ones.

The covariance of thousands of random effects is one. The functions here take plain arrays too,
of NumPy or of JAX.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import assigned

if TYPE_CHECKING:
    from scipy.sparse import csr_array

AnyMatrix: TypeAlias = "Float[np.ndarray, 'm n'] | csr_array | SparsePlusLowRank"


@dataclass(frozen=True)
class SparsePlusLowRank:
    """`sparse` + `left` @ `right`."""

    sparse: "csr_array"
    left: Float[np.ndarray, "m rank"]
    right: Float[np.ndarray, "rank n"]

    __array_ufunc__ = None  # so that NumPy hands `array @ self` to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]

    @property
    def T(self) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self.sparse.T.tocsr(), self.right.T, self.left.T)

    def __getitem__(self, index: tuple[slice, slice]) -> "SparsePlusLowRank":
        rows, columns = index
        sparse = cast("csr_array", self.sparse[rows, columns])
        return SparsePlusLowRank(sparse, self.left[rows], self.right[:, columns])

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        return other @ self.sparse + other @ self.left @ self.right

    def diagonal(self) -> Float[np.ndarray, " m"]:
        return self.sparse.diagonal() + np.einsum("ij,ji->i", self.left, self.right)

    def toarray(self) -> Float[np.ndarray, "m n"]:
        return self.sparse.toarray() + self.left @ self.right


def is_dense(matrix: AnyMatrix) -> TypeGuard[np.ndarray]:
    return isinstance(matrix, np.ndarray | jax.Array)


def dense(matrix: AnyMatrix) -> Float[np.ndarray, "m n"]:
    return matrix if is_dense(matrix) else cast(SparsePlusLowRank, matrix).toarray()


def block(matrix: AnyMatrix, rows: slice, columns: slice = slice(None)) -> AnyMatrix:
    return cast(AnyMatrix, matrix[rows, columns])


def product(first: AnyMatrix, second: AnyMatrix) -> AnyMatrix:
    """`first` @ `second`. It is dense only if one of them is."""
    if not isinstance(first, SparsePlusLowRank):
        is_ours = isinstance(second, SparsePlusLowRank)
        return product(second.T, first.T).T if is_ours else cast(AnyMatrix, first @ second)  # pyright: ignore
    if isinstance(second, np.ndarray):
        return first.sparse @ second + first.left @ (first.right @ second)
    if not isinstance(second, SparsePlusLowRank):
        return SparsePlusLowRank(first.sparse @ second, first.left, first.right @ second)
    left = np.hstack([first.sparse @ second.left, first.left])
    right = np.vstack([second.right, first.right @ second])
    return SparsePlusLowRank(first.sparse @ second.sparse, left, right)


def congruent(outer: AnyMatrix, middle: AnyMatrix) -> AnyMatrix:
    """`outer` @ `middle` @ `outer`ᵀ."""
    return product(product(outer, middle), outer.T)  # pyright: ignore[reportArgumentType]


def difference(first: AnyMatrix, second: AnyMatrix) -> AnyMatrix:
    """`first` - `second`, where the first has no low-rank part."""
    if not isinstance(second, SparsePlusLowRank):
        return dense(first) - dense(second)
    return SparsePlusLowRank(cast("csr_array", first) - second.sparse, -second.left, second.right)


def identity_less(matrix: AnyMatrix) -> AnyMatrix:
    """I - `matrix`."""
    return difference(block_diagonal(np.ones((len(matrix.diagonal()), 1, 1)), matrix), matrix)


def plus_product(
    matrix: AnyMatrix, left: Float[np.ndarray, "m rank"], right: Float[np.ndarray, "rank n"]
) -> AnyMatrix:
    """`matrix` + `left` @ `right`."""
    if is_dense(matrix):
        return matrix + left @ right
    if not isinstance(matrix, SparsePlusLowRank):
        return SparsePlusLowRank(cast("csr_array", matrix), left, right)
    both = np.hstack([matrix.left, left]), np.vstack([matrix.right, right])
    return SparsePlusLowRank(matrix.sparse, *both)


def trace_of_product(first: AnyMatrix, second: AnyMatrix) -> float:
    if is_dense(first) and is_dense(second):
        return (first * second.T).sum()
    return float(product(first, second).diagonal().sum())


def principal_blocks(
    matrix: AnyMatrix, index: Int[np.ndarray, "blocks size"]
) -> Float[np.ndarray, "blocks size size"]:
    """For each row of `index`, the entries of a square matrix among those rows and columns."""
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    if is_dense(matrix):
        return matrix[rows, columns]
    if not isinstance(matrix, SparsePlusLowRank):
        return np.reshape(cast(np.ndarray, matrix[rows.ravel(), columns.ravel()]), rows.shape)
    return principal_blocks(matrix.sparse, index) + matrix.left[index] @ matrix.right.T[index].mT


def block_diagonal(blocks: Float[np.ndarray, "blocks size size"], like: AnyMatrix) -> AnyMatrix:
    """A matrix that is dense if `like` is, and otherwise sparse."""
    count, size, _ = blocks.shape
    each = np.arange(count)
    if is_dense(like):
        matrix = assigned(np.zeros((count, size, count, size)), np.s_[each, :, each], blocks)
        return matrix.reshape(count * size, -1)
    from scipy import sparse

    return sparse.bsr_array((np.ascontiguousarray(blocks), each, np.arange(count + 1))).tocsr()
