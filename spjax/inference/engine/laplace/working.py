"""The quadratic that a likelihood comes to near one point, laid out for `marginal.py`.

It serves NumPy arrays, for a solver on the host; and dense JAX arrays, inside compiled code.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from spjax._jax.arrays import assigned, namespace, record
from spjax._jax.backend import quickly_compiled
from spjax.inference.engine.laplace.calibration import Calibrated
from spjax.inference.engine.laplace.marginal import (
    Coefficients,
    Gaussian,
    Quadratic,
    gaussian,
    marginal_derivatives,
)
from spjax.inference.engine.likelihood import Matrix, Vector
from spjax.models.formula.latent.base import LatentTerm, placed
from spjax.models.formula.latent.random_effects import RandomEffect, largest_random_effect
from spjax.numerics.linear import scaled_inverse
from spjax.numerics.low_rank import (
    AnyMatrix,
    SparsePlusLowRank,
    block,
    congruent,
    dense,
    difference,
    plus_product,
    principal_blocks,
)
from spjax.numerics.ragged import bucket

Covariances = Float[np.ndarray, " distinct"]
Result = TypeVar("Result")

# Fewer effects than this share the dense matrix's kernel, which is as quick for them.
_FEWEST_GROUPED = 48
_FEWEST_LEVELS = 256
_FEWEST_DIRECTIONS = 16


def kernel_for(
    value: Any, kernel: Callable[..., Result], *static: str, optimisation: int | None = None
) -> Callable[..., Result]:
    """`kernel` compiled, with NumPy's results, if `value` is on the host; else as it is."""
    if namespace(value) is not np:
        return kernel
    compiled = quickly_compiled(kernel, *static, optimisation=optimisation)
    return lambda *args, **options: jax.tree.map(np.asarray, compiled(*args, **options))


def _room(size: int, least_step: int = 32) -> int:
    """A padded side for a dense system. Its cost is cubic, so the steps are short."""
    step = max(least_step, bucket(size) // 16)
    return -(-max(size, 1) // step) * step


class Arrangement:
    """Which coefficients are shared and which grouped, and where K's entries lie.

    The distinct covariances are a zero, and then each term's own.

    Args:
        is_coupled: whether the information may join the levels of a random effect.
        is_traced: whether it is for one compiled program, which needs no padding, and is dense.

    Attributes:
        spans: each term's place among the distinct covariances.
    """

    def __init__(
        self, fixed: int, terms: Sequence[LatentTerm], *, is_coupled: bool, is_traced: bool
    ) -> None:
        self.terms = tuple(terms)
        self.size = fixed + sum(term.size for term in terms)
        ends = np.cumsum([1, *(term.distinct_covariances for term in terms)]).tolist()
        self.spans = list(itertools.starmap(slice, itertools.pairwise(ends)))
        apart = None if is_coupled or is_traced else largest_random_effect(terms, _FEWEST_GROUPED)
        self.grouped: Int[np.ndarray, "levels slopes"] = np.zeros((0, 1), int)
        self.group_entry = np.zeros((1, 1), np.int32)
        self.side = self.size if is_traced else _room(self.size - (apart.size if apart else 0))
        self.entry = np.zeros((self.side, self.side), np.int32)
        first = fixed
        for (term, effects, _), span in zip(placed(terms), self.spans, strict=True):
            if isinstance(term, RandomEffect) and term is apart:
                slopes = len(term.slopes.names)
                self.grouped = fixed + np.r_[effects].reshape(-1, slopes)
                self.group_entry = np.r_[span].astype(np.int32).reshape(slopes, slopes)
                continue
            entry = term.covariance_entries()
            of_term = slice(first, first + term.size)
            self.entry[of_term, of_term] = np.where(entry < 0, 0, span.start + entry)
            first += term.size
        self.shared = np.setdiff1d(np.arange(self.size), self.grouped)
        self.levels = _room(len(self.grouped), _FEWEST_LEVELS) if apart else 0
        self.distinct = ends[-1] if is_traced else bucket(ends[-1], self.side)

    def _key(self) -> tuple[Any, ...]:
        return self.size, self.terms, self.side, self.levels, self.distinct

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arrangement) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def split(self, vectors: Float[np.ndarray, "p vectors"]) -> Coefficients:
        count = vectors.shape[1]
        shared = _padded(vectors[self.shared], self.side, count)
        grouped = _padded(vectors[self.grouped], self.levels, self.grouped.shape[1], count)
        return Coefficients(shared, grouped)  # pyright: ignore[reportArgumentType]

    def joined(self, shared: np.ndarray, grouped: np.ndarray) -> Float[np.ndarray, "p vectors"]:
        """The inverse of `split`."""
        vectors = np.zeros((self.size, shared.shape[1]))
        vectors = assigned(vectors, self.shared, shared[: len(self.shared)])
        return assigned(vectors, self.grouped, grouped[: len(self.grouped)])


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    if array.shape == shape:
        return array
    return assigned(np.zeros(shape, array.dtype), tuple(map(slice, array.shape)), array)


@record
class Working:
    """The quadratic expansion about `value`.

    Its unknowns are the steps of the fixed coefficients, and the effects themselves.

    Attributes:
        is_free: the fixed coefficients that may move.
        linear, log_determinant_gradient: r and t, as in a `Quadratic`.
    """

    local: Calibrated
    value: Vector
    is_free: Bool[np.ndarray, " k"]
    linear: Vector
    log_determinant_gradient: Vector
    quadratic: Quadratic
    arrangement: Arrangement = eqx.field(static=True)

    @classmethod
    def about(
        cls,
        value: Vector,
        local: Calibrated,
        is_free: Bool[np.ndarray, " k"],
        arrangement: Arrangement,
    ) -> "Working":
        xp = namespace(value)
        information = local.information
        linear = information @ _effects_alone(value, len(is_free)) - local.score
        zeros = xp.zeros_like(value)

        shared, grouped, side = arrangement.shared, arrangement.grouped, arrangement.side
        slopes = grouped.shape[1]
        with_shared = dense(information[:, shared])
        blocks = (
            principal_blocks(information, grouped) if grouped.size else grouped[..., None] * 1.0
        )
        arrays: Any = (
            _padded(with_shared[shared], side, side),
            _padded(with_shared[grouped], arrangement.levels, slopes, side),
            _padded(blocks, arrangement.levels, slopes, slopes),
            arrangement.split(xp.stack([linear, zeros], axis=1)),
            _padded(is_free, side),
            arrangement.entry,
            arrangement.group_entry,
        )
        quadratic = jax.device_put(Quadratic(*arrays)) if xp is np else Quadratic(*arrays)
        return cls(local, value, is_free, linear, zeros, quadratic, arrangement)

    @property
    def fixed(self) -> int:
        return len(self.is_free)

    def following_weights(self, gradient: Vector) -> "Working":
        """With allowance for how the information changes with the coefficients."""
        linear = self.arrangement.split(namespace(gradient).stack([self.linear, gradient], axis=1))
        quadratic = replace(self.quadratic, linear=linear)
        return replace(self, log_determinant_gradient=gradient, quadratic=quadratic)

    def about_effects(self, effects: slice) -> tuple[AnyMatrix, AnyMatrix]:
        """The information about some effects, once the fixed coefficients are fitted; and whole."""
        information = self.local.information
        rows = slice(self.fixed + effects.start, self.fixed + effects.stop)
        between = dense(block(information, rows, slice(self.fixed)))
        whole = block(information, rows, rows)
        return plus_product(whole, -between @ self._fixed_covariance, between.T), whole

    @cached_property
    def _fixed_covariance(self) -> Matrix:
        information = dense(block(self.local.information, slice(self.fixed), slice(self.fixed)))
        return scaled_inverse(information * (self.is_free[:, None] & self.is_free), 1e-13)

    def derivatives(
        self,
        covariances: Covariances,
        directions: Float[np.ndarray, "h distinct"],
        restricted: bool,
    ) -> tuple[float, Covariances, Float[np.ndarray, "h h"]]:
        """Minus the log marginal likelihood, its gradient, and its Hessian along `directions`."""
        return self._derivatives(self.quadratic, covariances, directions, restricted)

    def fisher_information(
        self, covariances: Covariances, directions: Float[np.ndarray, "h distinct"]
    ) -> Float[np.ndarray, "h h"]:
        """Under REML, about parameters that K is linear in.

        It is minus the curvature of the log determinant, which is all that is left when r = t = 0.
        """
        zeros = self.arrangement.split(np.zeros((len(self.value), 2)))
        quadratic = replace(self.quadratic, linear=zeros)
        return -self._derivatives(quadratic, covariances, directions, True)[2]

    def _derivatives(
        self,
        quadratic: Quadratic,
        covariances: Covariances,
        directions: np.ndarray,
        restricted: bool,
    ) -> tuple[float, Covariances, np.ndarray]:
        count = len(directions)
        if namespace(self.value) is np:
            directions = _padded(directions, bucket(count, _FEWEST_DIRECTIONS), len(covariances))
        kernel: Any = kernel_for(self.value, marginal_derivatives, "restricted", optimisation=0)
        value, gradient, hessian = kernel(
            covariances, quadratic, directions, count, restricted=restricted
        )
        hessian = hessian[:count, :count]
        return value, gradient, (hessian + hessian.T) / 2


def _effects_alone(value: Vector, fixed: int) -> Vector:
    """The unknowns of a working model, at its own point."""
    return namespace(value).where(np.arange(len(value)) < fixed, 0, value)


class Conditional:
    """A working model under one covariance of the effects.

    Args:
        restricted: whether the fixed coefficients are integrated out too (REML), or maximised.
    """

    def __init__(self, working: Working, covariances: Covariances, *, restricted: bool) -> None:
        self.working = working
        self.covariances = covariances
        self.restricted = restricted
        self._gaussians: dict[bool, Gaussian] = {}

    def without(self, terms: Sequence[slice]) -> "Conditional":
        """Under REML, with these spans of the covariances at zero."""
        covariances = self.covariances.copy()
        for span in terms:
            covariances = assigned(covariances, span, 0)
        return Conditional(self.working, covariances, restricted=True)

    def _gaussian(self, with_fixed: bool) -> Gaussian:
        if with_fixed not in self._gaussians:
            working = self.working
            is_flat = _padded(working.is_free & with_fixed, working.arrangement.side)
            kernel: Any = kernel_for(working.value, gaussian, optimisation=0)
            self._gaussians[with_fixed] = kernel(working.quadratic, self.covariances, is_flat)
        return self._gaussians[with_fixed]

    def _means(self, with_fixed: bool) -> Float[np.ndarray, "2 p"]:
        means: Any = self._gaussian(with_fixed).means
        return self.working.arrangement.joined(*means).T

    @cached_property
    def mode(self) -> Vector:
        """V (r - t) + Vᵢ t, in the terms of `negative_log_marginal`."""
        of_r, of_t = self._means(True)
        return of_r if self.restricted else of_r - of_t + self._means(False)[1]

    @property
    def step(self) -> Vector:
        """From the working model's point to the mode."""
        return self.mode - _effects_alone(self.working.value, self.working.fixed)

    @property
    def prior_gradient(self) -> Float[np.ndarray, " effects"]:
        """K⁻¹u at the mode, where it balances the loss's gradient. K itself may be singular."""
        working = self.working
        return (working.linear - working.local.information @ self.mode)[working.fixed :]

    @property
    def log_determinant(self) -> float:
        """log |I + KH|, over the effects."""
        return self._gaussian(False).log_determinant[()]  # pyright: ignore[reportReturnType]

    def covariance(self, *, with_fixed: bool) -> AnyMatrix:
        """That of all the coefficients; or, without the fixed ones' errors, the effects' alone."""
        arrangement = self.working.arrangement
        parts: Any = self._gaussian(with_fixed)
        _, _, covariance, within, regression = parts
        count = len(arrangement.shared)
        covariance = (covariance + covariance.T)[:count, :count] / 2
        grouped = arrangement.grouped
        if not grouped.size:
            return covariance
        from scipy import sparse

        # Each level varies about its regression on the shared coefficients.
        loadings = arrangement.joined(np.eye(count), -regression[..., :count])
        rows, columns = np.broadcast_arrays(grouped[:, :, None], grouped[:, None, :])
        entries = within[: len(grouped)].ravel(), (rows.ravel(), columns.ravel())
        blocks = sparse.csr_array(entries, shape=(arrangement.size,) * 2)
        whole = SparsePlusLowRank(blocks, loadings, covariance @ loadings.T)
        return dense(whole) if isinstance(self.working.local.information, np.ndarray) else whole

    def projection(self, effects: slice) -> AnyMatrix:
        """H - HVH for some effects: the variance of their `prior_gradient`."""
        fixed = self.working.fixed
        span = slice(fixed + effects.start, fixed + effects.stop)
        rows = block(self.working.local.information, span)
        explained = congruent(rows, self.covariance(with_fixed=True))
        return difference(block(rows, slice(None), span), explained)
