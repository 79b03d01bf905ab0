"""The driver of every method that integrates an intensity over the window."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import numpy as np

from spjax.errors import InputError, check_choice, check_count
from spjax.estimation.data import Prepared, QuadratureData, stack, with_start
from spjax.estimation.discretise import Plot, discretise, omissions
from spjax.estimation.estimates import Estimates, Omissions, PerFit, repeated, sandwich
from spjax.estimation.lbfgs import descend
from spjax.estimation.method import Method
from spjax.estimation.newton import Solution
from spjax.estimation.solve import call_padded, compiled_form, solve_quadratures
from spjax.estimation.survey import Survey
from spjax.geometry.covariates import Landscape
from spjax.geometry.quadrature import WEIGHTS
from spjax.geometry.scheme import Resolution, Scheme
from spjax.geometry.window import Window
from spjax.models.base import Model, with_trend
from spjax.models.formula import Design, Formula
from spjax.models.formula.basis import Basis
from spjax.models.gibbs import interaction_of
from spjax.models.interactions.base import StepInteraction
from spjax.models.layout import Layout
from spjax.models.placement import basis_over
from spjax.models.trend import log_trend

NEWTON_LIMIT = 64  # a module with more parameters goes to L-BFGS
_CHECKED_FITS = 4  # how many fits of a batch get the refinement check
_CHUNK_FITS, _CHUNK_SITES = 1024, 1 << 21
_FINEST_CHECK = 1 << 22


@dataclass(frozen=True, kw_only=True)
class QuadratureMethod(Method):
    """A method with a quadrature. `CompositeLikelihood` documents the options."""

    grid: int | tuple[int, ...] | None = None
    weights: Literal["midpoint", "counting", "dirichlet"] | None = None
    max_steps: int = 500

    # Whether tiles must be small even where the trend is constant on them.
    needs_fine_tiles: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        if isinstance(self.grid, Sequence | np.ndarray) and not isinstance(self.grid, str):
            object.__setattr__(self, "grid", tuple(check_count("grid", n) for n in self.grid))
        elif self.grid is not None:
            check_count("grid (a number, or a pair (nx, ny))", self.grid)
        if self.weights is not None:
            check_choice("weights", self.weights, WEIGHTS)
            if self.grid is None and self.weights != "midpoint":
                raise InputError(
                    f"{self.weights} weights go on a grid of dummy points. Pass grid=."
                )

    def domain(self, model: Model, window: Window) -> Window:
        """The part of the window that the likelihood is taken over."""
        return window

    def settings(self, model: Model, plots: Sequence[Plot]) -> dict[str, str]:
        """The choices in force, as lines of the summary."""
        return {"Quadrature": "; ".join(dict.fromkeys(p.scheme.describe() for p in plots))}

    def prepare(
        self, model: Model, surveys: Sequence[Survey], key: Any
    ) -> tuple[Prepared, Omissions]:
        basis, plots = self.plan(model, surveys)
        data = stack([discretise(model, basis, plot, for_solver=False) for plot in plots])
        return data, omissions(plots)

    def estimate(self, model: Model, surveys: Sequence[Survey], key: Any) -> Estimates:
        return self.solve(model, *self.plan(model, surveys), pooled=True, checked=1)

    def estimate_each(self, model: Model, survey: Survey, key: Any) -> Estimates:
        patterns, landscape = survey
        domain = self.domain(model, patterns.window)
        groups: dict[Resolution, list[np.ndarray]] = {}
        by_size = np.argsort(patterns.counts, kind="stable")
        sizes, firsts = np.unique(patterns.counts[by_size], return_index=True)
        for size, members in zip(sizes, np.split(by_size, firsts[1:]), strict=True):
            groups.setdefault(self._resolution(model, landscape, size), []).append(members)
        schemes = [Scheme(landscape, domain, resolution, self._weights) for resolution in groups]
        basis, parts, order = basis_over(model, schemes[:1]), [], []
        for scheme, group in zip(schemes, groups.values(), strict=True):
            members = np.sort(np.concatenate(group))
            rows = patterns.counts[members].max() + self._rows(model, scheme)
            step = 1 << int(np.log2(np.clip(_CHUNK_SITES // rows, 1, _CHUNK_FITS)))
            for first in range(0, len(members), step):
                order.append(members[first : first + step])
                plot, checked = Plot(patterns.take(order[-1]), scheme), _CHECKED_FITS * (first == 0)
                parts.append(self.solve(model, basis, [plot], pooled=False, checked=checked))
        return Estimates.join(parts, np.concatenate(order))

    def _rows(self, model: Model, scheme: Scheme) -> int:
        """About how many rows one pattern's nodes take."""
        merges = isinstance(interaction_of(model), StepInteraction | None)
        if merges and scheme.landscape.is_constant:
            return len(scheme.tiling) // (8 if scheme.domain.is_rectangle else 1) + 1
        return min(scheme.node_count, 4 * len(scheme.tiling)) if merges else 4 * scheme.node_count

    @property
    def _weights(self) -> str:
        return self.weights or ("midpoint" if self.grid is None else "counting")

    def _resolution(self, model: Model, landscape: Landscape, points: int) -> Resolution:
        dimension = landscape.window.dimension
        if self.grid is None:
            smooth = landscape.is_smooth or self.needs_fine_tiles
            interacting = interaction_of(model) is not None
            return Resolution.default(int(points), smooth=smooth, interacting=interacting)
        grid = (
            (int(self.grid),) * dimension if isinstance(self.grid, numbers.Integral) else self.grid
        )
        if not isinstance(grid, tuple) or len(grid) != dimension:
            raise InputError(
                f"grid must be one number, or one for each of {dimension} axes; got {grid}."
            )
        return Resolution(grid)

    def plan(self, model: Model, surveys: Sequence[Survey]) -> tuple[Basis | None, list[Plot]]:
        """The formula's basis, and each survey under its scheme."""
        plots = []
        for patterns, landscape in surveys:
            resolution = self._resolution(model, landscape, patterns.counts.max())
            scheme = Scheme(
                landscape, self.domain(model, patterns.window), resolution, self._weights
            )
            plots.append(Plot(patterns, scheme))
        basis = basis_over(model, [plot.scheme for plot in plots])
        if not any(plot.used.any() for plot in plots):
            cause = (
                "lie where a covariate is missing. Check the maps' coordinates and units"
                if any(plot.gaps for plot in plots)
                else 'lie in the border that the edge correction sets aside. Use edge="none"'
            )
            raise InputError(f"No point is left to fit: all {cause}.")
        return basis, plots

    def solve(
        self,
        model: Model,
        basis: Basis | None,
        plots: Sequence[Plot],
        *,
        pooled: bool,
        checked: int,
    ) -> Estimates:
        """Fit the plots' patterns as one or apart. Refit the first `checked` on finer schemes."""
        data = _batch(model, basis, plots, pooled)
        formula = None if basis is None else ("", basis)
        low, high = (Layout(with_start(model, formula, level)) for level in (0.0, 1.0))
        base = np.where(low.logarithmic, np.maximum(low.vector(), -10), low.vector())
        model, layout = low.model(base), low
        start = base + data.level[:, None] * np.where(low.logarithmic, 0, high.vector() - base)
        reported = (
            ~layout.opaque if layout.opaque.sum() > NEWTON_LIMIT else np.ones(layout.size, bool)
        )

        settled = True
        if not reported.all():
            start, settled = self._descend(layout, start, data)
        found, (slope, extra) = self._newton(model, reported, start, data)
        value = start.copy()
        value[:, reported] = found.value
        barred = layout.logarithmic[reported] & (found.drift < -0.1)
        covariance, vague = sandwich(slope, extra, (found.pinned != 0) | barred)

        refined, refined_loss = np.full_like(found.value, np.nan), np.full_like(found.loss, np.nan)
        if checked and (finer := self._finer(model, plots, None if pooled else checked)):
            data = _batch(model, basis, finer, pooled)
            again, _ = self._newton(model, reported, value[:checked], data)
            refined[:checked], refined_loss[:checked] = again.value, again.loss

        used, left_out = (
            np.sum(np.concatenate(counts), keepdims=True) if pooled else counts[0]
            for counts in ([p.counts for p in plots], [p.left_out for p in plots])
        )
        no_variance = {}
        if not reported.all():
            covariance[:] = np.nan
            reason = f"the trend has more than {NEWTON_LIMIT} parameters"
            no_variance = dict.fromkeys(np.array(layout.names)[reported].tolist(), reason)
        fits = PerFit(
            value=value,
            loss=found.loss,
            converged=found.converged & settled,
            drift=found.drift,
            pinned=found.pinned,
            covariance=covariance,
            vague=vague,
            refined=refined,
            refined_loss=refined_loss,
            used=used,
            left_out=left_out,
            settings=repeated(self.settings(model, plots), len(value)),
        )
        return Estimates(layout, reported, fits, omissions(plots, pooled=pooled), no_variance)

    def _descend(
        self, layout: Layout[Model], start: np.ndarray, data: QuadratureData
    ) -> tuple[np.ndarray, np.ndarray]:
        inside = np.minimum(start, layout.upper - 0.01)  # a stored value is infinite at a bound
        fits = [
            jax.device_get(descend(layout.model(value), _row(data, i), np.asarray(self.max_steps)))
            for i, value in enumerate(inside)
        ]
        return np.array([Layout(m).vector() for m, _ in fits]), np.array([done for _, done in fits])

    def _newton(
        self, model: Model, free: np.ndarray, start: np.ndarray, data: QuadratureData
    ) -> tuple[Solution, tuple[np.ndarray, np.ndarray]]:
        if not free.all():  # the trend is held where L-BFGS left it, as an offset
            trends = (Layout(model).model(value).trend for value in start)
            offset = np.array([_trend_at(t, _row(data.sites, i)) for i, t in enumerate(trends)])
            data = replace(data, sites=Design(np.zeros((*offset.shape, 0)), offset))
            model = with_trend(model, Formula("1").having(None, np.zeros(0)))
        shared = compiled_form(model), np.asarray(self.max_steps)
        return call_padded(solve_quadratures, shared, (start[:, free], data))

    def _finer(self, model: Model, plots: Sequence[Plot], first: int | None) -> list[Plot]:
        """The plots under schemes good enough to check these by; none if these need no check."""
        if self.grid is None and not any(
            p.scheme.landscape.is_smooth or p.scheme.is_starved for p in plots
        ):
            return []
        finer, interacting = [], interaction_of(model) is not None
        for plot in plots:
            scheme, patterns = plot.scheme, plot.patterns[:first]
            smooth = scheme.landscape.is_smooth
            default = Resolution.default(
                patterns.counts.max(), smooth=smooth, interacting=interacting
            )
            wanted = 4 * (math.prod(scheme.resolution.grid or [0]) or scheme.resolution.tiles)
            nodes = max(wanted, 4 * scheme.resolution.nodes * scheme.is_starved)
            resolution = Resolution(
                tiles=max(default.tiles, min(wanted, _FINEST_CHECK)) * smooth,
                nodes=max(default.nodes, min(nodes, 4 * _FINEST_CHECK)) * interacting,
            )
            finer.append(Plot(patterns, Scheme(scheme.landscape, scheme.domain, resolution)))
        return finer


_trend_at = eqx.filter_jit(lambda trend, sites: jax.vmap(lambda one: log_trend(trend, one))(sites))


def _row(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _batch(
    model: Model, basis: Basis | None, plots: Sequence[Plot], pooled: bool
) -> QuadratureData:
    """The plots' data with two leading axes: fits, then replicates."""
    data = stack([discretise(model, basis, plot, for_solver=True) for plot in plots])
    return jax.tree.map(lambda leaf: leaf[None] if pooled else leaf[:, None], data)
