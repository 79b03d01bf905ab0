"""Many Hawkes patterns in one domain, each started and solved in compiled code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.backend import backend, cores
from spjax._jax.devices import Program
from spjax._jax.threads import in_threads
from spjax.geometry.time.period import tick_of
from spjax.inference.engine.likelihood import Likelihood
from spjax.inference.estimates import Estimates, PerFit
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.trend_rows import point_sites
from spjax.inference.hawkes import notes
from spjax.inference.hawkes.history import parent_sites
from spjax.inference.hawkes.padded import Events, PaddedHawkesData, Setting
from spjax.inference.hawkes.start import with_values
from spjax.inference.hawkes.timeline import summed
from spjax.models.formula import Design
from spjax.models.layout import Layout
from spjax.models.time.hawkes import Hawkes
from spjax.numerics.linear import sandwich
from spjax.numerics.newton import Solution, newton
from spjax.numerics.ragged import bucket

_CPU_FITS = 8  # in one call. The last call is padded to so many.
_CLEAR_GAIN = notes.LEAST_GAIN + 0.1  # a nearer verdict could turn on the solvers' tolerances
# Of the information's correlation matrix. On a flatter ridge, errors turn on where a solver stops.
_LEAST_EIGENVALUE = 1e-3
_MOST_STEPS = 25  # A plain fit takes 4 to 15. One that runs off would take all that it is given.


class Outcome(NamedTuple):
    """One fit, with what its verdict needs.

    Attributes:
        gain: in log likelihood, over a Poisson fit.
        background_share: the events' mean chance of having no parent.
        shares_a_place: whether an event has an earlier one at its very place.
    """

    solution: Solution
    gain: Float[Any, ""]
    background_share: Float[Any, ""]
    shares_a_place: Bool[Any, ""]


def _fit(setting: Setting, max_steps: int, events: Events) -> Outcome:
    data = setting.data(events, jnp.array(False))
    start, poisson_loss = data.searched(setting.model)
    layout = Layout(start)
    solution = newton(
        lambda value: data.expanded_loss(layout.model(value, smooth=True)),
        layout.vector(),
        *data.bounds(layout),
        max_steps=max_steps,
        stride=layout.stride,
        tolerance=Likelihood.tolerance,
    )
    share = data.background_share(layout.model(solution.value, smooth=True))
    return Outcome(solution, poisson_loss - solution.loss, share, _shares_a_place(data))


def _shares_a_place(data: PaddedHawkesData) -> Bool[Array, ""]:
    timeline = data.timeline
    pairs = timeline.pairs()

    def is_shared(band: Array) -> Bool[Array, "slots n"]:
        squared, lag = pairs(band)
        return (squared == 0) & (lag > 0)

    return summed(is_shared, jnp.isfinite(timeline.least_lag)).any()


def _fits(shared: tuple[Setting, int], events: Events) -> Outcome:
    return backend().map(lambda one: _fit(*shared, one), events)


def _padded(model: Hawkes, quad: QuadScheme, productivity: Design | None) -> Events:
    """Every pattern's events. Each row of padding repeats one, and is masked."""
    most = int(quad.counts.max())
    step = bucket(most, 256) // 8  # so that a few sizes are compiled, and little is padding
    slots = np.arange(-(-most // step) * step)
    mask = slots < quad.counts[:, None]
    rows = np.where(mask, (np.cumsum(quad.counts) - quad.counts)[:, None] + slots, 0)
    columns = (
        quad.xy - quad.patterns.window.lower,
        quad.mark.astype(np.int32),
        model.trend.design(point_sites(quad)),
        productivity,
    )
    xyt, *rest = jax.tree.map(lambda column: column.take(rows, axis=0), columns)
    return Events(xyt, mask, *rest)


def _outcomes(
    model: Hawkes, quad: QuadScheme, productivity: Design | None, max_steps: int
) -> Outcome:
    setting = Setting.of(model, quad)
    program = Program(_fits, (setting, min(max_steps, _MOST_STEPS)))
    events = _padded(model, quad, productivity)
    fits = len(quad.patterns)
    size = bucket(fits) if backend().is_wide else _CPU_FITS * jax.local_device_count()

    def solved(first: int) -> Outcome:
        rows = np.minimum(np.arange(first, first + size), fits - 1)
        some = jax.tree.map(lambda leaf: leaf[rows], events)
        # An empty pattern costs next to nothing.
        some.mask[fits - first :] = False
        return program.on_rows(some)

    parts = in_threads(solved, range(0, fits, size), cores())
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:fits], *parts)


def _are_plain(outcome: Outcome) -> Bool[np.ndarray, " fits"]:
    """Which fits rest at a proper maximum, with clear excitation."""
    solution = outcome.solution
    is_plain = solution.converged & ~solution.drift.any(axis=1) & ~solution.pinned.any(axis=1)
    is_plain &= (outcome.gain >= _CLEAR_GAIN) & ~outcome.shares_a_place
    is_plain &= (np.einsum("fii->fi", solution.hessian) > 0).all(axis=1)
    information = solution.hessian[is_plain]
    size = np.sqrt(np.einsum("fii->fi", information))
    least = np.linalg.eigvalsh(information / size[:, :, None] / size[:, None])[:, 0]
    is_plain[is_plain] = least > _LEAST_EIGENVALUE
    return is_plain


def plain_fits(
    model: Hawkes, quad: QuadScheme, max_steps: int
) -> tuple[Estimates, Int[np.ndarray, " plain"]]:
    """A fit to each pattern whose verdict is plain; and which patterns those are.

    Args:
        model: with its formulas bound. Its other values, where it has any, are starts.
    """
    layout: Layout[Any] = Layout(with_values(model, sigma=1.0, delay=1.0, ratio=1.0))
    design = None
    if model.productivity is not None:
        design = model.productivity.design(parent_sites(model, [quad]))
    outcome = _outcomes(model, quad, design, max_steps)
    rows = np.flatnonzero(_are_plain(outcome))
    solution, _, shares, _ = jax.tree.map(lambda leaf: leaf[rows], outcome)
    ends = np.cumsum(quad.counts)
    settings, doubts = np.empty((2, len(rows)), object)
    for k, row in enumerate(rows):
        events = slice(ends[row] - quad.counts[row], ends[row])
        fitted: Hawkes = layout.model(solution.value[k], smooth=True)
        productivity = np.ones(quad.counts[row])
        if design is not None and fitted.productivity is not None:
            own = Design(design.matrix[events], design.offset[events])
            productivity = np.exp(fitted.productivity(own))
        growth = notes.growth_of(fitted, productivity, quad.mark[events])
        settings[k] = notes.settings(fitted, growth, shares[k], [quad])
        doubts[k] = notes.doubts(fitted, growth, tick_of(quad.xy[events, 2]), [quad])
    covariance, vague = sandwich(solution.hessian, 0, solution.pinned != 0)
    fits = PerFit(
        value=solution.value,
        loss=solution.loss,
        converged=solution.converged,
        drift=solution.drift,
        pinned=solution.pinned,
        covariance=covariance,
        information=solution.hessian,
        noise=np.zeros_like(covariance),
        vague=vague,
        refined=np.full_like(solution.value, np.nan),
        loss_error=np.zeros(len(rows)),
        refined_loss=np.full(len(rows), np.nan),
        used=quad.counts[rows],
        left_out=quad.left_out[rows],
        settings=settings,
        doubts=doubts,
    )
    every = np.ones(layout.size, bool)
    return Estimates(layout, every, fits, omissions([quad], len(quad.patterns))), rows
