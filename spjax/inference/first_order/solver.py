"""From quadrature schemes to estimates, their variances, and a tested verdict on each."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import jax
import numpy as np

from spjax.errors import InputError
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.inference.estimates import Estimates, PerFit, repeated
from spjax.inference.first_order import block_variance, recession
from spjax.inference.first_order.block_variance import BY_BLOCKS
from spjax.inference.first_order.data.arrays import QuadratureData, Variance, stack, with_start
from spjax.inference.first_order.data.discretise import Discretiser, Purpose
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.kernel import (
    call_padded,
    compiled_form,
    fallback_for,
    poisson_start,
    solve_quadratures,
)
from spjax.inference.first_order.lbfgs import descend
from spjax.inference.first_order.log_linear import LogLinear
from spjax.inference.first_order.refinement import Solved
from spjax.inference.first_order.together import Together, serves, solve_together
from spjax.models.base import Model
from spjax.models.formula.basis import Basis
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.layout import Layout
from spjax.numerics.linear import sandwich
from spjax.numerics.newton import Solution

NEWTON_LIMIT = 64  # a module with more parameters goes to L-BFGS
_UNDERFLOW, _TINY = -800.0, -700.0  # logs of factors: exactly zero, and all but zero
_ERRORS = "Standard errors"


class Discretising(Protocol):
    """What the solver asks of a method. `QuadratureMethod` documents each."""

    @property
    def max_steps(self) -> int: ...

    has_quadrature_error: ClassVar[bool]

    def no_variance(self, model: Model) -> str: ...

    def settings(self, model: Model, quads: Sequence[QuadScheme]) -> dict[str, str]: ...

    def discretise(self, job: Discretiser) -> QuadratureData: ...

    def stacked(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        purpose: Purpose = ...,
        variants: Sequence[Interaction] = ...,
    ) -> QuadratureData: ...


@dataclass(frozen=True)
class QuadratureSolver:
    """Fits of one model by one method.

    Attributes:
        variance: whether standard errors are wanted.
        variants: interactions that differ in their irregular parameters, to fit under each.
        shares_kernel: whether `log_linear` may serve. Its sums round otherwise, so a posterior's
            start avoids it: a saved checkpoint must resume to the very same draws.
    """

    method: Discretising
    model: Model
    basis: Basis | None
    variance: bool
    variants: Sequence[Interaction]
    shares_kernel: bool

    @cached_property
    def _started(self) -> Model:
        return self.model.started()

    def _layout_at(self, level: float) -> Layout[Model]:
        formula = None if self.basis is None else ("", self.basis)
        return Layout(with_start(self._started, formula, level))

    @cached_property
    def layout(self) -> Layout[Model]:
        return self._layout_at(0.0)

    @cached_property
    def reported(self) -> np.ndarray:
        """The entries that Newton's method solves for."""
        opaque = self.layout.opaque
        return ~opaque if opaque.sum() > NEWTON_LIMIT else np.ones(self.layout.size, bool)

    @cached_property
    def _compiled(self) -> Model:
        return compiled_form(self.layout.model(self.layout.start(-10)))

    def fit(self, quads: Sequence[QuadScheme], fits: int) -> Solved:
        """`fits` fits under each variant. Each has an equal share of every scheme's patterns."""
        layout = self.layout
        reported = self.reported
        reason = self.method.no_variance(self.model)
        data = self._batch(quads, fits, "variance" if self.variance and not reason else "estimate")
        start = self._start(data)
        settled = True
        variants = _irregular_arrays(self._compiled, self.variants, fits) if self.variants else None
        if not reported.all():
            if self.variants:
                raise InputError(
                    f"A profile serves up to {NEWTON_LIMIT} parameters. Fit each value apart."
                )
            start, settled = self._descend(start, data)
            reason = f"the model has more than {NEWTON_LIMIT} parameters"
        solution, score, peak = self._newton(start, data, variants)
        causes = np.full(len(start), "", object)
        if reported.all():
            zero = recession.vanishing(self._compiled, layout, solution, data, variants)
            if zero.any():
                solution, score, peak = self._newton(
                    np.where(zero, _UNDERFLOW, start), data, variants
                )
            solution, causes = recession.check_verdicts(
                self._compiled, layout, solution, data, variants, self.method.max_steps
            )
            drift = np.where(zero, -1.0, solution.drift)
            solution = solution._replace(value=np.where(zero, _TINY, solution.value), drift=drift)
            causes = self._with_the_border(causes, solution, quads)
        value = start.copy()
        value[:, reported] = solution.value
        solution = solution._replace(converged=solution.converged & settled)
        estimates = self._estimates(quads, fits, value, solution, score, causes, reason)
        size = sum(leaf.size for leaf in jax.tree.leaves((data.sites, data.nodes, data.table)))
        return Solved(estimates, data, size, peak, solution.hessian)

    def together(self, quad: QuadScheme, rasters: Mapping[str, np.ndarray] | None = None) -> Solved:
        """A fit to each pattern, in one program. One that needs `fit` is marked as not converged.

        Args:
            rasters: each fit's own values of some rasters, along a leading axis.
        """
        assert self.basis is not None
        together = Together(self.model, self.basis, quad, as_design=not rasters, rasters=rasters)
        model = self.layout.model(self.layout.start(-10)) if rasters else self._compiled
        steps = np.asarray(self.method.max_steps)
        safe = poisson_start(self.layout, self._starts, np.array([[0.0], [1.0]]))
        starts = np.stack([self._starts, safe], axis=1)
        solution, score, peak = together.run(solve_together, model, starts, steps, self.variance)
        is_plain = solution.converged & ~solution.drift.any(axis=1) & (quad.counts > 0)
        solution = solution._replace(converged=is_plain, drift=np.zeros_like(solution.drift))
        fits = together.fits
        causes = np.full(fits, "", object)
        estimates = self._estimates([quad], fits, solution.value, solution, score, causes, "")
        solved = Solved(estimates, None, fits * together.values, peak, solution.hessian)
        if self.variance and self.model.point_interaction is not None:
            estimates.fits.converged[self.needs_blocks(solved)] = False
        return solved

    def _estimates(
        self,
        quads: Sequence[QuadScheme],
        fits: int,
        value: np.ndarray,
        solution: Solution,
        score: Variance,
        causes: np.ndarray,
        reason: str,
    ) -> Estimates:
        """`reason` is why there are no standard errors, if there are none."""
        layout = self.layout
        reported = self.reported
        covariance, vague, dummies = score.covariances(solution.hessian, self._fixed(solution))

        def by_fit(counts: list[np.ndarray]) -> np.ndarray:
            totals = np.sum([count.reshape(fits, -1).sum(axis=1) for count in counts], axis=0)
            return np.tile(totals, len(value) // fits)

        each = PerFit(
            value=value,
            loss=solution.loss,
            converged=solution.converged,
            drift=solution.drift,
            pinned=solution.pinned,
            covariance=(covariance + dummies) * (np.nan if reason else 1),
            information=score.slope,
            noise=dummies,
            vague=vague,
            refined=np.full_like(solution.value, np.nan),
            loss_error=np.zeros(len(value)),
            refined_loss=np.full_like(solution.loss, np.nan),
            used=by_fit([quad.counts for quad in quads]),
            left_out=by_fit([quad.left_out for quad in quads]),
            settings=repeated(self.method.settings(layout.template, quads), len(value)),
            doubts=causes,
        )
        names = np.array(layout.names)[reported].tolist() if reason else []
        no_variance = dict.fromkeys(names, reason)
        return Estimates(layout, reported, each, omissions(quads, fits), no_variance)

    def needs_blocks(self, solved: Solved) -> np.ndarray:
        """Which fits' innovation variance has failed."""
        fits = solved.estimates.fits
        failed = block_variance.has_failed(fits.covariance, fits.information, self._fixed(fits))
        return failed & fits.converged & (fits.used > 0)

    def with_block_errors(
        self, quads: Sequence[QuadScheme], solved: Solved, before: PerFit | None = None
    ) -> Solved:
        """`solved`, with standard errors from spatial blocks where the innovation variance failed.

        Args:
            before: the same single fit on a coarser quadrature, whose blocks need not be redone.
        """
        fits = solved.estimates.fits
        interaction = self.model.point_interaction
        if interaction is None or solved.data.links is None or not self.reported.all():
            return solved
        if before is not None and BY_BLOCKS in before.settings[0][_ERRORS] and fits.converged[0]:
            fits.covariance[:] = before.covariance
            fits.information[:] = before.information
            fits.settings[0] = fits.settings[0] | {_ERRORS: before.settings[0][_ERRORS]}
            return solved

        def discretised(quad: QuadScheme) -> tuple[Discretiser, QuadratureData]:
            job = Discretiser(self.model, self.basis, quad, "estimate")
            return job, self.method.discretise(job)

        fixed = self._fixed(fits)
        failed = self.needs_blocks(solved)
        for row in np.flatnonzero(failed):
            rows = np.array([row])
            of_fit = [quad.of_fits(rows, len(failed)) for quad in quads]
            blocks = block_variance.Blocks(of_fit, float(interaction.reach))
            if blocks.count < block_variance.FEWEST_BLOCKS:
                matrices = fits.covariance[rows], fits.information[rows]
                fits.covariance[rows] = block_variance.withheld(*matrices, fixed[rows])
                continue
            inverse = sandwich(solved.hessian[rows], 0, fixed[rows])[0][0]
            fits.covariance[row] = blocks.covariance(
                self._compiled, fits.value[row], inverse, discretised, density(self.model)
            )
            fits.information[row] = solved.hessian[row]
            fits.settings[row] = fits.settings[row] | {_ERRORS: blocks.description}
        return solved

    def refit(self, quads: Sequence[QuadScheme], solved: Solved, rows: np.ndarray) -> Solution:
        """The estimates of those `rows` of `solved` on other schemes, which hold just those."""
        quad = quads[0]
        if solved.data is None and serves(
            self.method, self.model, self.basis, quad.quadrature, quad.patterns.counts
        ):
            fits = replace(self, variance=False).together(quad).estimates.fits
            parts = fits.value, fits.loss, fits.information, fits.drift, fits.pinned, fits.converged
            return Solution(*parts, steps=np.zeros(len(rows), int))
        data = self._batch(quads, len(rows), "estimate")
        start = solved.estimates.fits.value[rows]
        if solved.data is None or self._log_linear(data) is not None:
            return self._newton(start, data, None)[0]
        before = jax.tree.map(lambda leaf: leaf[rows], solved.data)
        data = replace(data, links=before.links)
        # With the same links, and padded to the same shapes, the same compiled solver serves.
        sizes = jax.tree.map(lambda old, new: old.size >= new.size, before, data)
        if all(jax.tree.leaves(sizes)):
            data = jax.tree.map(lambda leaf: leaf[len(rows) :], stack([before, data]))
        return self._newton(start, data, None)[0]

    def _batch(self, quads: Sequence[QuadScheme], fits: int, purpose: Purpose) -> QuadratureData:
        """The schemes' data with two leading axes: variants × fits, then replicates."""
        data = self.method.stacked(self.model, self.basis, quads, purpose, self.variants)
        copies = max(len(self.variants), 1)
        rows = copies * fits
        if len(quads) == 1 or rows == 1:
            return jax.tree.map(lambda a: a.reshape(rows, len(a) // rows, *a.shape[1:]), data)
        ends = np.cumsum([0, *(copies * len(quad.patterns) for quad in quads)])
        index = np.hstack([np.arange(*span).reshape(rows, -1) for span in itertools.pairwise(ends)])
        return jax.tree.map(lambda leaf: leaf[index], data)

    @cached_property
    def _starts(self) -> np.ndarray:
        """The start at a level of zero, and its slope in the level."""
        base = self.layout.start(-10)
        follows_level = np.where(self.layout.logarithmic, 0, self._layout_at(1.0).vector() - base)
        return np.stack([base, follows_level])

    def _start(self, data: QuadratureData) -> np.ndarray:
        """The model's own values, with an intercept that was left out at each fit's level."""
        base, follows_level = self._starts
        return base + data.level[:, None] * follows_level

    def _descend(self, start: np.ndarray, data: QuadratureData) -> tuple[np.ndarray, np.ndarray]:
        inside = np.minimum(
            start, self.layout.upper - 0.01
        )  # a stored value is infinite at a bound
        values = []
        settled = []
        for row, value in enumerate(inside):
            of_fit = jax.tree.map(lambda leaf, row=row: leaf[row], data)
            descent = descend(self.layout.model(value), of_fit, np.asarray(self.method.max_steps))
            model, done = jax.device_get(descent)
            values.append(Layout(model).vector())
            settled.append(done)
        return np.array(values), np.array(settled)

    def _newton(
        self, start: np.ndarray, data: QuadratureData, variants: Any
    ) -> tuple[Solution, Variance, np.ndarray]:
        free = None if self.reported.all() else tuple(np.flatnonzero(self.reported).tolist())
        safe = poisson_start(self.layout, start, data.level[:, None])
        linear = self._log_linear(data) if variants is None and (start > _UNDERFLOW).all() else None
        if linear is not None:
            solution = linear.minimise(start[0], fallback_for(data, safe[0]), self.method.max_steps)
            return jax.tree.map(lambda leaf: np.array(leaf)[None], solution)
        shared = self._compiled, free, np.asarray(self.method.max_steps)
        return call_padded(solve_quadratures, shared, (start, safe, data, variants))

    def _log_linear(self, data: QuadratureData) -> LogLinear | None:
        return LogLinear.of(self.layout, data) if self.shares_kernel else None

    def _fixed(self, solution: Solution | PerFit) -> np.ndarray:
        """The entries at an end of their range, which have no variance."""
        at_zero = self.layout.logarithmic[self.reported] & (solution.drift < -0.1)
        return (solution.pinned != 0) | at_zero

    def _with_the_border(
        self, causes: np.ndarray, solution: Solution, quads: Sequence[QuadScheme]
    ) -> np.ndarray:
        """Where a factor is zero for want of pairs, see if the border holds the missing pairs."""
        barred = self.layout.factors & (solution.drift < -0.1)
        unexplained = barred.any(axis=1) & (causes == "")
        if not (self.variance and unexplained.any()) or all(quad.used.all() for quad in quads):
            return causes
        whole = []
        for quad in quads:
            predictors = quad.quadrature.predictors
            resolution = Resolution(tiles=1024 * predictors.is_smooth)
            quadrature = Quadrature(predictors, quad.patterns.window, resolution)
            whole.append(QuadScheme(quad.patterns, quadrature, NO_CORRECTION, quad.seed))
        try:
            data = self._batch(whole, len(causes), "estimate")
        except InputError:  # the trend has no value somewhere in the border
            return causes
        in_border = recession.pairs_in_the_border(self._compiled, solution.value, barred, data)
        return np.where(unexplained, in_border, causes)


def density(model: Model) -> int:
    """The quadrature nodes for each point that the model's interaction asks for, or 0."""
    interaction = model.point_interaction
    return 0 if interaction is None else max(part.nodes_a_point for part in interaction.parts)


def _irregular_arrays(model: Any, variants: Sequence[Interaction], fits: int) -> Any:
    """For each part of the interaction, its irregular parameters under every fit."""
    return [
        {
            name: np.repeat([getattr(variant.parts[k], name) for variant in variants], fits, axis=0)
            for name in part.irregular_fields
        }
        for k, part in enumerate(model.point_interaction.parts)
    ]
