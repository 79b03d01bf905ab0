"""The sandwich and the score test of many like fits, in compiled code.

Fits are alike if they have one window, one type, a formula, plain weights and estimates inside
their ranges. They then differ only in their estimates, their points and the size of their lattice.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import record
from spjax._jax.backend import backend
from spjax._jax.devices import Program, on_device
from spjax.inference.first_order.kernel import call_padded, compiled_form
from spjax.inference.second_order.finish import Finish, Step
from spjax.inference.second_order.intensity_grid import IntensityGrid
from spjax.inference.second_order.lattice import (
    Circles,
    Lattice,
    PairLattice,
    Shares,
    Size,
    excess_radii,
    keeps_squares,
)
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.inference.second_order.sandwich import PairSummary, two_step_sandwich
from spjax.inference.second_order.verdicts import score_test
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.formula import Design
from spjax.models.layout import Layout
from spjax.numerics.ragged import bucket, positions

# Compiling takes as long as some hundreds of fits do on the host, and is kept for later calls.
FEWEST = 32
_FEWEST_ON_A_LATTICE = 8
_CELLS_AT_ONCE = 1 << 22  # over the fits that an accelerator takes side by side


class Summarising(Protocol):
    """What a batch asks of a method. `TwoStep` documents each."""

    weights_points: ClassVar[bool]

    def pair_summaries(
        self, pilots: Sequence[PilotIntensity], fit: int, r_max: float
    ) -> list[PairSummary]: ...


@record
class _Shared:
    """What the fits have in common. `weighted` says whether a point's weight in a pair is 1 / λ."""

    model: HasPairCorrelation
    design: Design
    area: Float[Any, " tiles"]
    for_variance: Shares
    for_pairs: Shares
    circles: Circles
    summary: PairSummary
    copies: Any
    weighted: bool = eqx.field(static=True)


class _Item(NamedTuple):
    """One fit. Its points are padded, and placed from the lattices' corner."""

    value: Float[Any, " k"]
    derivatives: Float[Any, "2 1 1 steps q"]
    xy: Float[Any, "n 2"]
    is_point: Float[Any, " n"]


def finishes(
    method: Summarising, pilot: PilotIntensity, steps: Sequence[Step]
) -> dict[int, tuple[Finish, score_test.ClosePairs | None]]:
    """By number, those of the like fits that enough others share a lattice with."""
    if len(steps) < FEWEST:
        return {}
    r_max = steps[0].r_max
    steps = [step for step in steps if step.r_max == r_max]
    model: Any = compiled_form(steps[0].layout.model(steps[0].value))
    by_size = _by_size(model, pilot, steps)
    groups = [item for item in by_size.items() if len(item[1]) >= _FEWEST_ON_A_LATTICE]
    if not groups:
        return {}
    assert pilot.design is not None
    pairs = PairLattice(pilot.quadrature, r_max, 1)
    (summary,) = method.pair_summaries([pilot], steps[0].number, r_max)
    counts = pilot.by_fit(score_test.pairs_within(pilot.sample(weighted=False), r_max))
    points = _padded(pilot.quad.xy - pairs.corner, pilot.fit, len(pilot.values))
    found = {}
    for size, alike in groups:
        lattices = Lattice(pilot.quadrature, size).shares, pairs.shares, pairs.circles
        rest = summary, np.asarray(pilot.copies), method.weights_points
        shared = _Shared(model, pilot.design, pilot.quadrature.tiling.area, *lattices, *rest)
        program = Program(_finish, on_device(shared))
        items = [_Item(s.value, s.derivatives, *(a[s.number] for a in points)) for s in alike]
        at_once = (
            max(_CELLS_AT_ONCE // math.prod(size.shape), 1) if backend().is_wide else len(items)
        )
        results = [
            result
            for first in range(0, len(items), at_once)
            for result in program.each(items[first : first + at_once])
        ]
        for step, (covariance, noise, moments, is_resolved) in zip(alike, results, strict=True):
            test = score_test.judged(counts[step.number], moments, r_max) if is_resolved else None
            found[step.number] = Finish(step.value, covariance, noise), test
    return found


def _by_size(
    model: HasPairCorrelation, pilot: PilotIntensity, steps: Sequence[Step]
) -> dict[Size, list[Step]]:
    diameter = np.asarray(math.dist(*pilot.quadrature.tiling.frame()))
    radii = call_padded(_radii, (model, diameter), np.array([step.value for step in steps]))
    distinct, which = np.unique(radii, axis=0, return_inverse=True)
    sizes = [Size.for_clusters(pilot.quadrature, a, b, steps[0].r_max) for a, b in distinct]
    groups = defaultdict(list)
    for step, number in zip(steps, which.ravel(), strict=True):
        groups[sizes[number]].append(step)
    return groups


def _radii(shared: tuple[HasPairCorrelation, Array], values: Float[Array, "fits k"]) -> Array:
    layout, diameter = Layout(shared[0]), shared[1]
    return jax.vmap(lambda value: excess_radii(layout.model(value, smooth=True), diameter))(values)


def _padded(xy: np.ndarray, fit: np.ndarray, fits: int) -> tuple[np.ndarray, np.ndarray]:
    slot, most = positions(fit, fits)
    padded = np.zeros((fits, bucket(most, 256), 3))
    padded[fit, slot] = np.c_[xy, np.ones(len(xy))]
    return padded[..., :2], padded[..., 2]


def _finish(shared: _Shared, item: _Item) -> tuple[Array, Array, score_test.Moments, Array]:
    """The covariance, its noise, the test's moments, and whether their lattice is fine enough."""
    layout = Layout(shared.model)
    model = layout.model(item.value, smooth=True)
    design = shared.design
    intensity = jnp.exp(design.matrix @ item.value[layout.in_trend] + design.offset)[None]
    mass = intensity * shared.area
    weights = 1 / intensity if shared.weighted else None
    functions = design.matrix.T[:, None]
    grid = IntensityGrid.of(shared.for_variance, mass, functions, shared.copies, weights=weights)
    held = np.zeros(layout.size, bool)
    covariance, noise, _ = two_step_sandwich(
        model, [grid], [shared.summary], item.derivatives, held, is_logistic=False
    )
    cells = shared.for_pairs.cells
    gathered = shared.for_pairs.gather(mass)
    points = cells.deposit(item.xy, item.is_point)[None]
    moments = score_test.moments_of(shared.circles, gathered, points, shared.copies)
    return covariance, noise, moments, keeps_squares(cells, gathered, mass, shared.area)
