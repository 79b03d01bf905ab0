"""The driver of every method that integrates an intensity over the window."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError, check_choice, check_count
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.pattern import PatternStack
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.dummies import check_dummy
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import WEIGHTS
from spjax.inference.estimates import Estimates, Omissions
from spjax.inference.first_order import site_tables, together
from spjax.inference.first_order.data.arrays import QuadratureData, stack
from spjax.inference.first_order.data.discretise import Discretiser, Purpose, is_too_large_to_list
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.data.shared_tiles import SharedTiles
from spjax.inference.first_order.latent_terms.data import for_loss
from spjax.inference.first_order.latent_terms.solver import LatentSolver
from spjax.inference.first_order.latent_terms.together import curves_together
from spjax.inference.first_order.preparer import QuadraturePreparer, check_served
from spjax.inference.first_order.refinement import Refinement, is_approximate
from spjax.inference.first_order.solver import NEWTON_LIMIT as NEWTON_LIMIT
from spjax.inference.first_order.solver import QuadratureSolver, density
from spjax.inference.method import Method
from spjax.inference.preparing import Preparer
from spjax.models.base import Model, with_interaction, with_trend
from spjax.models.formula.basis import Basis
from spjax.models.frames import ModelFrame, basis_over
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.models.layout import Layout
from spjax.numerics.ragged import bucket

_CHECKED_FITS = 4  # how many fits of a chunk have their quadrature checked, crowded or not
_CHUNK_FITS = 1024  # the most that are solved in one compiled call
_BYTES_A_ROW = 128  # an allowance for a row's arrays and their derivatives
_RANDOM_A_POINT = 1024  # random dummy points for each data point
_MOST_RANDOM = 1 << 20


@dataclass(frozen=True, kw_only=True)
class QuadratureMethod(Method):
    """A method with a quadrature. `CompositeLikelihood` documents the options."""

    grid: int | tuple[int, ...] | None = None
    weights: Literal["midpoint", "counting", "dirichlet", "exact"] | None = None
    max_steps: int = 500
    dummy: Any = None

    # Whether tiles must be small even where the trend is constant on them.
    needs_fine_tiles: ClassVar[bool] = False
    has_quadrature_error: ClassVar[bool] = True
    serves_latent_terms: ClassVar[bool] = True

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
            is_own = not isinstance(self.dummy, str | None)
            if self.grid is None and not is_own and self.weights in ("counting", "dirichlet"):
                raise InputError(
                    f"{self.weights} weights go on a grid of dummy points. Pass grid=."
                )
        if self.dummy is not None:
            self._check_dummy()

    def _check_dummy(self) -> None:
        object.__setattr__(self, "dummy", check_dummy(self.dummy))
        if self.grid is not None and not isinstance(self.dummy, str):
            raise InputError("grid sets the number of dummy points. With your own, leave it out.")
        if self.weights == "exact" or (self.weights == "counting" and self.dummy != "stratified"):
            raise InputError(
                f'{self.weights} weights do not suit these dummy points. Use "dirichlet", or '
                "leave weights out."
            )

    @property
    def _is_chosen(self) -> bool:
        """Whether the user chose the quadrature, which is then measured and never refined."""
        return self.grid is not None or self.dummy is not None

    @property
    def pools_rectangles(self) -> bool:
        """Whether `pooling` can lay its quadrature on many rectangles at once."""
        return False

    def settings(self, model: Model, quads: Sequence[QuadScheme]) -> dict[str, str]:
        """The choices in force, as lines of the summary."""
        return {"Quadrature": "; ".join(dict.fromkeys(p.quadrature.describe() for p in quads))}

    def no_variance(self, model: Model) -> str:
        """Why the method gives no standard errors for this model, or "" if it gives them."""
        return ""

    def discretise(self, job: Discretiser) -> QuadratureData:
        return job.data()

    def quad(
        self, patterns: PatternStack, quadrature: Quadrature, seed: Sequence[int]
    ) -> QuadScheme:
        return QuadScheme(patterns, quadrature, self.edge_correction, seed)

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        data, quads = self.loss_data(model, frames, key)
        return for_loss(model, data), omissions(quads)

    def preparer(self, model: Model, predictors: Predictors, capacity: int) -> Preparer:
        check_served(model, self, predictors)
        return QuadraturePreparer(model, self, predictors, capacity)

    def loss_data(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[QuadratureData, list[QuadScheme]]:
        """The arrays of `prepare`, and the schemes that they were made from."""
        basis, quads = self.plan(model, frames, key)
        has_variance = not self.no_variance(model)
        return self.stacked(model, basis, quads, "loss", with_variance=has_variance), quads

    def prepare_each(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        """As `prepare`, with each pattern a fit of its own, along a further leading axis."""
        if len(frames) == 1 and self.pools_rectangles and model.point_interaction is None:
            basis, quads = self.plan(model, frames, key)
            if basis is not None and SharedTiles.suits(model, quads[0]):
                data = SharedTiles.of(model, basis, quads[0])
                return for_loss(model, data.as_batch()), omissions(quads)
        data, quads = self.loss_data(model, frames, key)
        return for_loss(model, data.as_batch()), omissions(quads)

    def estimate(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimates:
        basis, quads = self.plan(model, frames, key, are_replicates=True)
        return self.solve(model, basis, quads, fits=1, checked=1)

    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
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
            [s.patterns.counts.reshape(fits, -1).max(axis=1) for s in frames], axis=1
        )
        # The default quadrature is the same for all sizes in a bucket.
        sizes, which = np.unique(np.vectorize(bucket)(largest), axis=0, return_inverse=True)
        groups: dict[tuple[Resolution, ...], list[int]] = {}
        for number, size in enumerate(sizes):
            resolutions = (
                self.resolution(model, s.predictors, n) for s, n in zip(frames, size, strict=True)
            )
            groups.setdefault(tuple(resolutions), []).append(number)
        basis = None
        parts = []
        order = []
        copies = max(len(variants), 1)
        domains = [self.domain(model, s.patterns.window) for s in frames]
        shares = [len(s.patterns) // fits for s in frames]
        for resolutions, numbers_ in groups.items():
            members = np.flatnonzero(np.isin(which.ravel(), numbers_))
            quadratures = [
                Quadrature(s.predictors, d, r, self.weighting)
                for s, d, r in zip(frames, domains, resolutions, strict=True)
            ]
            basis = basis or basis_over(model, quadratures)
            if shares == [1] and not variants:
                for part, rows in self._together(
                    model, basis, frames[0].patterns, members, quadratures[0], variance, memory
                ):
                    parts.append(part)
                    order.append(rows)
                    members = np.setdiff1d(members, rows)
                if not len(members):
                    continue
            rows = [
                n + self.rows_of(model, quadrature, n)
                for quadrature, n in zip(quadratures, largest[members].max(axis=0), strict=True)
            ]
            fitting = memory // (_BYTES_A_ROW * copies * np.dot(shares, rows))
            step = 1 << int(np.log2(np.clip(fitting, 1, _CHUNK_FITS)))
            for first in range(0, len(members), step):
                some = members[first : first + step]
                quads = [
                    self.quad(
                        s.patterns.take((some[:, None] * share + np.arange(share)).ravel()),
                        quadrature,
                        _seed(key, k, some[0]),
                    )
                    for k, (s, quadrature, share) in enumerate(
                        zip(frames, quadratures, shares, strict=True)
                    )
                ]
                checked = _CHECKED_FITS * (variance and (first == 0 or not self._is_chosen))
                options = {"variance": variance, "variants": variants}
                parts.append(
                    self.solve(model, basis, quads, fits=len(some), checked=checked, **options)
                )
                order.append((np.arange(copies)[:, None] * fits + some).ravel())
        return Estimates.join(parts, np.concatenate(order))

    def _together(
        self,
        model: Model,
        basis: Basis | None,
        patterns: PatternStack,
        members: np.ndarray,
        quadrature: Quadrature,
        variance: bool,
        memory: float,
    ) -> Iterator[tuple[Estimates, np.ndarray]]:
        """Fits that one program makes with no trouble, and which of the `members` they are."""
        counts = patterns.counts
        if basis is None or not together.serves(self, model, basis, quadrature, counts[members]):
            return

        def quad_of(rows: np.ndarray) -> QuadScheme:
            return self.quad(patterns.take(rows), quadrature, ())

        if basis.latent and variance and (self._is_chosen or is_approximate(quadrature)):
            # A few are checked on the host. If any needs a finer quadrature, each must be checked.
            lines = self.settings(model, [quad_of(members[:1])])["Quadrature"]
            for number, row in enumerate(members[:, None]):
                if number == _CHECKED_FITS and lines is not None:
                    members = members[number:]
                    break
                part = self.solve(model, basis, [quad_of(row)], fits=1, checked=1)
                lines = lines if part.fits.settings[0]["Quadrature"] == lines else None
                yield part, row
            else:
                return
        fitting = memory // (_BYTES_A_ROW * bucket(counts[members].max()))
        step = 1 << int(np.log2(np.clip(fitting, 1, _CHUNK_FITS)))
        for first in range(0, len(members), step):
            quad = quad_of(some := members[first : first + step])
            if basis.latent:
                estimates = curves_together(LatentSolver(self, model, basis, variance), quad)
                is_done = estimates.fits.converged
            else:
                solver = QuadratureSolver(self, model, basis, variance, (), shares_kernel=variance)
                solved = solver.together(quad)
                estimates, is_done = solved.estimates, solved.estimates.fits.converged.copy()
                if variance:
                    checked = _CHECKED_FITS * (first == 0 or not self._is_chosen)
                    refinement = Refinement(solver, [quad], solved, density(model))
                    estimates = refinement.checked(checked, refine=not self._is_chosen)
            if is_done.any():
                yield estimates.only(is_done), some[is_done]

    def rows_of(self, model: Model, quadrature: Quadrature, points: int) -> int:
        """About how many rows one pattern's nodes take."""
        interaction = model.point_interaction
        marks = len(quadrature.predictors.marks[0])
        grid, tiles, nodes, dummy = quadrature.resolution
        if not quadrature.is_lattice:
            return marks * len(quadrature.tiling)
        if dummy is not None:
            return 4 * marks * int(np.prod(grid or max(tiles, nodes, len(dummy), 1 << 14)))
        merges = interaction is None or all(
            isinstance(p, StepInteraction) for p in interaction.parts
        )
        edge = self.edge_correction
        merges &= not edge.weights_pairs or edge.keeps_border_points
        if merges and quadrature.predictors.is_constant:
            return (
                marks * len(quadrature.tiling) // (8 if quadrature.domain.is_rectangle else 1) + 16
            )
        return marks * (
            min(quadrature.node_count, 4 * len(quadrature.tiling))
            if merges
            else 4 * quadrature.node_count
        )

    @property
    def weighting(self) -> str:
        has_cells = self.grid is not None and self.dummy in (None, "stratified")
        return self.weights or ("counting" if has_cells else "midpoint")

    def resolution(self, model: Model, predictors: Predictors, points: int) -> Resolution:
        regular = self._regular(model, predictors, points)
        if self.grid is None and self.dummy in ("binomial", "poisson"):
            # Their error falls only as the root of their number.
            regular = Resolution(tiles=min(_RANDOM_A_POINT * bucket(points, 64), _MOST_RANDOM))
        return regular._replace(dummy=self.dummy)

    def _regular(self, model: Model, predictors: Predictors, points: int) -> Resolution:
        dimension = predictors.window.dimension
        if self.weights == "exact":
            if predictors.is_smooth:
                raise InputError('weights="exact" cannot integrate a smooth trend. Leave it out.')
            return Resolution()
        if self.grid is None:
            if self.needs_fine_tiles and not predictors.is_smooth:
                return Resolution.default(1, smooth=True)
            return Resolution.default(
                int(points),
                smooth=predictors.is_smooth,
                nodes_a_point=density(model),
                marks=len(predictors.marks[0]),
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
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        *,
        empty: bool = False,
        are_replicates: bool = False,
    ) -> tuple[Basis | None, list[QuadScheme]]:
        """The formula's basis, and each frame's quadrature scheme.

        Args:
            empty: whether there may be no points.
            are_replicates: whether the patterns make one fit, whose quadrature will be checked.
        """
        quads = []
        replicates = sum(len(frame.patterns) for frame in frames)
        for patterns, predictors in frames:
            resolution = self.resolution(model, predictors, patterns.counts.max())
            if (
                are_replicates
                and predictors.is_smooth
                and self.has_quadrature_error
                and not self._is_chosen
            ):
                resolution = resolution.shared_by(replicates, patterns.counts.max())
            quadrature = Quadrature(
                predictors, self.domain(model, patterns.window), resolution, self.weighting
            )
            quads.append(self.quad(patterns, quadrature, _seed(key, len(quads), 0)))
        basis = basis_over(model, [quad.quadrature for quad in quads])
        if not (empty or any(quad.used.any() for quad in quads)):
            cause = (
                "lie where a covariate is missing. Check the maps' coordinates and units"
                if any(quad.gaps for quad in quads)
                else 'lie in the border that the edge correction sets aside. Use edge="none"'
            )
            raise InputError(f"No point is left to fit: all {cause}.")
        return basis, quads

    def solve(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        *,
        fits: int,
        checked: int,
        variance: bool = True,
        variants: Sequence[Interaction] = (),
    ) -> Estimates:
        """Make `fits` fits under each variant. Check the quadrature of the first `checked`."""
        if isinstance(quads[0].patterns.window, SiteTable):
            return site_tables.estimate(self, model, basis, quads, fits)
        if basis is not None and (basis.latent or model.has_strength):
            models = [with_interaction(model, variant) for variant in variants] or [model]
            each = [[quad.of_fits(np.array([k]), fits) for quad in quads] for k in range(fits)]
            parts = [
                self.with_latent_terms(varied, basis, some, checked=k < checked, variance=variance)
                for varied in models
                for k, some in enumerate(each)
            ]
            for part in parts if variants else ():  # each variant has its own smoothness
                part.fits.loss[0] += part.fits.latent[0].parameters  # pyright: ignore
            return Estimates.join(parts, np.arange(len(parts)))
        solver = QuadratureSolver(self, model, basis, variance, variants, shares_kernel=checked > 0)
        solved = solver.with_block_errors(quads, solver.fit(quads, fits))
        if not (variance and self.has_quadrature_error) or variants:
            return solved.estimates
        refine = not self._is_chosen and bool(solved.estimates.reported.all())
        return Refinement(solver, quads, solved, density(model)).checked(checked, refine=refine)

    def with_latent_terms(
        self,
        model: Model,
        basis: Basis,
        quads: Sequence[QuadScheme],
        *,
        checked: bool,
        variance: bool,
    ) -> Estimates:
        """One fit of a formula with smooths, random effects or fields."""
        if model.has_strength:
            factors = Layout(with_trend(model.with_static(strength=None), None).started()).names
            regions = [quad.quadrature.predictors for quad in quads]
            model = model.with_static(strength=vars(model)["strength"].bound(regions, factors))
        solver = LatentSolver(self, model, basis, variance)
        solved = solver.fit(quads)
        if not (variance and self.has_quadrature_error):
            return solved.estimates
        solver = replace(solver, before=solved.estimates.fits)
        refinement = Refinement(solver, quads, solved, density(model))
        return refinement.checked(checked, refine=not self._is_chosen)

    def stacked(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        purpose: Purpose = "loss",
        variants: Sequence[Interaction] = (),
        *,
        with_variance: bool = False,
    ) -> QuadratureData:
        is_large = purpose == "loss" and self.has_quadrature_error
        is_large = is_large and is_too_large_to_list(model, quads)
        options = {"shares_counts": is_large, "with_variance": with_variance and not is_large}
        jobs = (Discretiser(model, basis, quad, purpose, variants, **options) for quad in quads)
        return stack([self.discretise(job) for job in jobs])


def _seed(key: PRNGKeyArray | None, frame: int, first: int) -> list[int]:
    entropy = [0, 0] if key is None else np.asarray(jax.random.key_data(key)).tolist()
    return [*entropy, frame, int(first)]
