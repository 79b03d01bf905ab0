"""The driver of every method that integrates an intensity over the window."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax
import numpy as np

from spjax.errors import InputError, check_choice, check_count
from spjax.estimation.data import Prepared, QuadratureData, stack
from spjax.estimation.discretise import Discretiser, Purpose
from spjax.estimation.estimates import Estimates, Omissions
from spjax.estimation.method import Method
from spjax.estimation.plot import Plot, omissions
from spjax.estimation.quadrature_solver import NEWTON_LIMIT as NEWTON_LIMIT
from spjax.estimation.quadrature_solver import QuadratureSolver, density
from spjax.estimation.refinement import Refinement
from spjax.estimation.survey import Survey
from spjax.geometry.covariates import Landscape
from spjax.geometry.pattern import Patterns
from spjax.geometry.quadrature import WEIGHTS
from spjax.geometry.scheme import Resolution, Scheme
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.formula.basis import Basis
from spjax.models.gibbs import interaction_of
from spjax.models.interactions.base import Interaction, StepInteraction
from spjax.models.placement import basis_over

_CHECKED_FITS = 4  # how many fits of a chunk have their quadrature checked, crowded or not
_CHUNK_FITS, _BYTES_A_ROW = 1024, 128


@dataclass(frozen=True, kw_only=True)
class QuadratureMethod(Method):
    """A method with a quadrature. `CompositeLikelihood` documents the options."""

    grid: int | tuple[int, ...] | None = None
    weights: Literal["midpoint", "counting", "dirichlet", "exact"] | None = None
    max_steps: int = 500

    # Whether tiles must be small even where the trend is constant on them.
    needs_fine_tiles: ClassVar[bool] = False
    has_quadrature_error: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        if isinstance(self.grid, Sequence | np.ndarray) and not isinstance(self.grid, str):
            object.__setattr__(self, "grid", tuple(check_count("grid", n) for n in self.grid))
        elif self.grid is not None:
            check_count("grid (a number, or a pair (nx, ny))", self.grid)
        if self.weights is not None:
            check_choice("weights", self.weights, [*WEIGHTS, "exact"])
            if self.weights == "exact" and self.grid is not None:
                raise InputError('weights="exact" needs no dummy points. Leave grid out.')
            if self.grid is None and self.weights in ("counting", "dirichlet"):
                raise InputError(
                    f"{self.weights} weights go on a grid of dummy points. Pass grid=."
                )

    def domain(self, model: Model, window: Window) -> Window:
        """The part of the window that the likelihood is taken over."""
        return window

    def settings(self, model: Model, plots: Sequence[Plot]) -> dict[str, str]:
        """The choices in force, as lines of the summary."""
        return {"Quadrature": "; ".join(dict.fromkeys(p.scheme.describe() for p in plots))}

    def no_variance(self, model: Model) -> str:
        """Why the method gives no standard errors for this model, or "" if it gives them."""
        return ""

    def discretise(self, job: Discretiser) -> QuadratureData:
        return job.data()

    def plot(self, patterns: Patterns, scheme: Scheme, seed: Sequence[int]) -> Plot:
        return Plot(patterns, scheme, "none", seed)

    def prepare(
        self, model: Model, surveys: Sequence[Survey], key: Any
    ) -> tuple[Prepared, Omissions]:
        basis, plots = self.plan(model, surveys, key)
        return self.stacked(model, basis, plots, "loss"), omissions(plots)

    def estimate(self, model: Model, surveys: Sequence[Survey], key: Any) -> Estimates:
        return self.solve(model, *self.plan(model, surveys, key), fits=1, checked=1)

    def estimate_each(
        self,
        model: Model,
        surveys: Sequence[Survey],
        key: Any,
        fits: int,
        *,
        variance: bool = True,
        variants: Sequence[Interaction] = (),
        memory: float = 256 << 20,
    ) -> Estimates:
        """With `variants` of the interaction, fit i under variant v is row v × fits + i.

        Args:
            memory: about how many bytes the fits that are solved together may take.
        """
        largest = np.stack(
            [s.patterns.counts.reshape(fits, -1).max(axis=1) for s in surveys], axis=1
        )
        sizes, which = np.unique(largest, axis=0, return_inverse=True)
        groups: dict[tuple[Resolution, ...], list[int]] = {}
        for number, size in enumerate(sizes):
            resolutions = (
                self._resolution(model, s.landscape, n) for s, n in zip(surveys, size, strict=True)
            )
            groups.setdefault(tuple(resolutions), []).append(number)
        basis, parts, order, copies = None, [], [], max(len(variants), 1)
        domains = [self.domain(model, s.patterns.window) for s in surveys]
        shares = [len(s.patterns) // fits for s in surveys]
        for resolutions, numbers_ in groups.items():
            members = np.flatnonzero(np.isin(which.ravel(), numbers_))
            schemes = [
                Scheme(s.landscape, d, r, self._weights)
                for s, d, r in zip(surveys, domains, resolutions, strict=True)
            ]
            basis = basis or basis_over(model, schemes)
            rows = [
                n + self.rows_of(model, scheme, n)
                for scheme, n in zip(schemes, largest[members].max(axis=0), strict=True)
            ]
            fitting = memory // (_BYTES_A_ROW * copies * np.dot(shares, rows))
            step = 1 << int(np.log2(np.clip(fitting, 1, _CHUNK_FITS)))
            for first in range(0, len(members), step):
                some = members[first : first + step]
                plots = [
                    self.plot(
                        s.patterns.take((some[:, None] * share + np.arange(share)).ravel()),
                        scheme,
                        _seed(key, k, some[0]),
                    )
                    for k, (s, scheme, share) in enumerate(
                        zip(surveys, schemes, shares, strict=True)
                    )
                ]
                checked = _CHECKED_FITS * (variance and (first == 0 or self.grid is None))
                options = {"variance": variance, "variants": variants}
                parts.append(
                    self.solve(model, basis, plots, fits=len(some), checked=checked, **options)
                )
                order.append((np.arange(copies)[:, None] * fits + some).ravel())
        return Estimates.join(parts, np.concatenate(order))

    def rows_of(self, model: Model, scheme: Scheme, points: int) -> int:
        """About how many rows one pattern's nodes take."""
        interaction, marks = interaction_of(model), len(scheme.landscape.marks[0])
        merges = interaction is None or all(
            isinstance(p, StepInteraction) for p in interaction.parts
        )
        if merges and scheme.landscape.is_constant:
            return marks * len(scheme.tiling) // (8 if scheme.domain.is_rectangle else 1) + 16
        return marks * (
            min(scheme.node_count, 4 * len(scheme.tiling)) if merges else 4 * scheme.node_count
        )

    @property
    def _weights(self) -> str:
        return self.weights or ("midpoint" if self.grid is None else "counting")

    def _resolution(self, model: Model, landscape: Landscape, points: int) -> Resolution:
        dimension = landscape.window.dimension
        if self.weights == "exact":
            if landscape.is_smooth:
                raise InputError('weights="exact" cannot integrate a smooth trend. Leave it out.')
            return Resolution()
        if self.grid is None:
            if self.needs_fine_tiles and not landscape.is_smooth:
                return Resolution.default(1, smooth=True)
            return Resolution.default(
                int(points),
                smooth=landscape.is_smooth,
                nodes_a_point=density(model),
                marks=len(landscape.marks[0]),
            )
        grid = (
            (int(self.grid),) * dimension if isinstance(self.grid, numbers.Integral) else self.grid
        )
        if not isinstance(grid, tuple) or len(grid) != dimension:
            raise InputError(
                f"grid must be one number, or one for each of {dimension} axes; got {grid}."
            )
        return Resolution(grid)

    def plan(
        self, model: Model, surveys: Sequence[Survey], key: Any, *, empty: bool = False
    ) -> tuple[Basis | None, list[Plot]]:
        """The formula's basis, and each survey under its scheme. `empty` allows no points."""
        plots = []
        for patterns, landscape in surveys:
            resolution = self._resolution(model, landscape, patterns.counts.max())
            scheme = Scheme(
                landscape, self.domain(model, patterns.window), resolution, self._weights
            )
            plots.append(self.plot(patterns, scheme, _seed(key, len(plots), 0)))
        basis = basis_over(model, [plot.scheme for plot in plots])
        if not (empty or any(plot.used.any() for plot in plots)):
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
        fits: int,
        checked: int,
        variance: bool = True,
        variants: Sequence[Interaction] = (),
    ) -> Estimates:
        """Make `fits` fits under each variant. Check the quadrature of the first `checked`."""
        solver = QuadratureSolver(self, model, basis, variance, variants)
        solved = solver.mended(plots, solver.solved(plots, fits))
        if not (variance and self.has_quadrature_error) or variants:
            return solved.estimates
        refine = self.grid is None and bool(solved.estimates.reported.all())
        return Refinement(solver, plots, solved, density(model)).checked(checked, refine=refine)

    def stacked(
        self,
        model: Model,
        basis: Basis | None,
        plots: Sequence[Plot],
        purpose: Purpose = "loss",
        variants: Sequence[Interaction] = (),
    ) -> QuadratureData:
        return stack(
            [self.discretise(Discretiser(model, basis, p, purpose, variants)) for p in plots]
        )


def _seed(key: Any, survey: int, first: int) -> list[int]:
    entropy = [0, 0] if key is None else np.asarray(jax.random.key_data(key)).tolist()
    return [*entropy, survey, int(first)]
