"""The Gaussian model that a likelihood comes to near one point, and its exact marginal likelihood.

The coefficients are the fixed ones, β, and then the effects, u, whose prior covariance is K. With
H the information, all is found from I + KH. K is never inverted, so a variance may be zero.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spjax.inference.engine.likelihood import Matrix, Moments, Vector

_RIDGE = 1e-13
# An innovation variance under this share of the information has failed.
_LEAST_RATIO = 0.25
_MOST_CORRELATION = 0.99


class Calibrated(NamedTuple):
    """A composite likelihood, reweighted so that its curvature is its Godambe information.

    Attributes:
        cross: what the correlation of the fixed coefficients' scores with the rest adds to the
            middle of the sandwich.
        has_failed: whether the score's variance was too small to believe, and was replaced.
    """

    score: Vector
    information: Matrix
    cross: Matrix | None = None
    has_failed: bool = False


def calibrated(moments: Moments, excess: Matrix | None, fixed: int) -> Calibrated:
    """H J⁻¹ g and H J⁻¹ H, where J = H + `excess` is the score's variance (Chandler & Bate 2007).

    The fixed coefficients' scores are weighted apart from the effects', so that they are still
    zero at the fit: the expected count equals that seen. No effect is taken to be better known
    than independent points would make it.
    """
    _, score, information = moments
    if excess is None:
        return Calibrated(score, information)
    first = _whitening(information[:fixed, :fixed], np.diag(information)[:fixed], 1e-12)
    explained = first @ first.T @ information[:fixed, fixed:]
    rest = information[fixed:, fixed:] - information[fixed:, :fixed] @ explained
    largest = np.diag(information)[fixed:].max(initial=1e-300)
    second = _whitening(rest, np.full(len(rest), largest), 1e-10)
    sides = np.pad(first, [(0, len(rest)), (0, 0)]), np.vstack([-explained @ second, second])

    weighted = []
    has_failed = False
    for side in sides:
        ratios, vectors = np.linalg.eigh(np.eye(side.shape[1]) + side.T @ excess @ side)
        is_believed = (ratios >= _LEAST_RATIO) & (side is sides[0])
        has_failed |= side is sides[0] and not is_believed.all()
        weighted.append(side @ vectors / np.sqrt(np.where(is_believed, ratios, ratios.clip(1))))
    left, correlations, right = np.linalg.svd(weighted[0].T @ excess @ weighted[1], False)
    loads = [information @ own for own in weighted]
    cross = loads[0] @ (left * correlations.clip(0, _MOST_CORRELATION)) @ right @ loads[1].T
    white = np.hstack(sides)
    load = np.hstack(loads)
    unseen = score - information @ (white @ (white.T @ score))
    return Calibrated(
        load @ (np.hstack(weighted).T @ score) + unseen, load @ load.T, cross + cross.T, has_failed
    )


def _whitening(matrix: Matrix, diagonal: Vector, cutoff: float) -> Float[np.ndarray, "p rank"]:
    """W with WᵀMW = I, over the directions in which M is not negligible beside `diagonal`."""
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    spectrum, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = spectrum > cutoff
    return scale[:, None] * vectors[:, kept] / np.sqrt(spectrum[kept])


class Working:
    """The quadratic expansion about `value`.

    Args:
        free: the fixed coefficients that may move.
    """

    def __init__(self, local: Calibrated, value: Vector, free: Bool[np.ndarray, " k"]) -> None:
        self.local = local
        self.value = value
        self.fixed = len(free)
        self.moving = np.flatnonzero(free)
        information = local.information
        self.own = information[np.ix_(self.moving, self.moving)]
        self.between = information[self.fixed :, self.moving]
        self.latent = information[self.fixed :, self.fixed :]
        right = information[:, self.fixed :] @ value[self.fixed :] - local.score
        self.right_fixed = right[self.moving]
        self.right_latent = right[self.fixed :]
        # The slope of half the log determinant in the coefficients, through the weights.
        self.tilt = np.zeros(len(value))

    def inverse(self, matrix: Matrix) -> tuple[Matrix, float]:
        """For the moving coefficients: an inverse that is finite, and the log determinant."""
        diagonal = np.diag(self.own)
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        outer = np.outer(scale, scale)
        scaled = matrix * outer + _RIDGE * np.eye(len(scale))
        return np.linalg.inv(scaled) * outer, np.linalg.slogdet(scaled)[1]

    @cached_property
    def left_over(self) -> Matrix:
        """The information about the effects, once the fixed coefficients are fitted."""
        return self.latent - self.between @ self.inverse(self.own)[0] @ self.between.T


class Conditional:
    """The working model under one covariance of the effects.

    Args:
        restricted: whether the fixed coefficients are integrated out too (REML), or maximised.

    Attributes:
        height: minus the log marginal likelihood, up to a constant.
        pull: K⁻¹u, at the mode.
    """

    def __init__(self, working: Working, prior: Matrix, *, restricted: bool) -> None:
        self.working = working
        self.prior = prior
        self.restricted = restricted
        size = len(prior)
        between = working.between
        identity = np.eye(size)
        system = identity + prior @ working.latent
        rights = np.column_stack([identity, prior @ between, prior @ working.right_latent])
        solved = np.linalg.solve(system, rights)
        self._shrinkage = solved[:, :size]
        self._follows = solved[:, size:-1]
        alone = solved[:, -1]

        curvature = working.own - between.T @ self._follows
        self.fixed_covariance, log_determinant = working.inverse(curvature)
        right = working.right_fixed - between.T @ alone
        tilt_fixed = working.tilt[working.moving]
        tilt_latent = working.tilt[working.fixed :]
        drag = 0 if restricted else tilt_fixed - self._follows.T @ tilt_latent
        self.move = self.fixed_covariance @ (right - drag)
        self.effects = alone - self._follows @ self.move
        self.pull = working.right_latent - between @ self.move - working.latent @ self.effects

        quadratic = (
            self.move @ (curvature @ self.move / 2 - right) - working.right_latent @ alone / 2
        )
        determinants = np.linalg.slogdet(system)[1] + restricted * log_determinant
        tilted = tilt_fixed @ self.move + tilt_latent @ self.effects
        self.height = float(quadratic + determinants / 2 + tilted)

    @property
    def step(self) -> Vector:
        """From the working model's point to the mode."""
        working = self.working
        step = np.r_[np.zeros(working.fixed), self.effects - working.value[working.fixed :]]
        step[working.moving] = self.move
        return step

    @cached_property
    def _through(self) -> Float[np.ndarray, "size moving"]:
        return self._shrinkage.T @ self.working.between

    @cached_property
    def _given_fixed(self) -> Matrix:
        """(K + H⁻¹)⁻¹."""
        return self.working.latent @ self._shrinkage

    @cached_property
    def projection(self) -> Matrix:
        """The same without the fixed coefficients' directions: the variance of `pull`."""
        return self._given_fixed - self._through @ self.fixed_covariance @ self._through.T

    @property
    def precision(self) -> Matrix:
        """The slope of twice the log determinants in K."""
        return self.projection if self.restricted else self._given_fixed

    def _spread(self) -> Float[np.ndarray, "p moving"]:
        """How every coefficient moves with each fixed one."""
        working = self.working
        return np.vstack([np.eye(working.fixed)[:, working.moving], -self._follows])

    def loadings(self, *, with_fixed: bool) -> Float[np.ndarray, "p size"]:
        """P, such that a change dK moves the mode by P dK `pull`, and the covariance by P dK Pᵀ."""
        own = np.pad(self._shrinkage, [(self.working.fixed, 0), (0, 0)])
        return own - self._spread() @ self.fixed_covariance @ self._through.T if with_fixed else own

    def covariance(self, *, with_fixed: bool) -> Matrix:
        """That of all the coefficients; or, without the fixed ones' errors, the effects' alone."""
        own = np.pad(self._shrinkage @ self.prior, (self.working.fixed, 0))
        if with_fixed:
            spread = self._spread()
            own += spread @ self.fixed_covariance @ spread.T
        return (own + own.T) / 2
