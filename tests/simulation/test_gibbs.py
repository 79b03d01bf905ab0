import math
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import spjax as sp
from spjax._jax import backend
from spjax._jax.threads import in_threads
from spjax.geometry.observations import StudyRegion
from spjax.models.gibbs.interactions.pairwise import PairInteraction
from spjax.models.parameters import irregular
from spjax.progress import bar
from spjax.simulation.chains import birth_death, cells, settle
from spjax.simulation.chains.chain import log_hastings
from spjax.simulation.setup import Simulation
from tests.support import (
    HOLED,
    SQUARE,
    UNIT,
    assert_lowers_for_cuda,
    assert_mean,
    assert_same_mean,
    close_pairs,
    inhibited,
    key,
    moved,
    raster,
    z_score,
)

STRAUSS = sp.Gibbs(1.5, sp.Strauss(0.7, 0.3))
COVARIATES = {"elev": raster(lambda x, y: np.sin(y))}
SLOPED = sp.Gibbs(
    sp.Formula("x + elev", {"Intercept": -0.6, "x": 0.1, "elev": 0.4}), sp.Strauss(0.7, 0.3)
)
SAMPLERS = {
    "list": sp.BirthDeath(cells=False),
    "moves": sp.BirthDeath(move=0.5, step_size=1.5),
    "cells": sp.BirthDeath(cells=True),
    "cell-moves": sp.BirthDeath(cells=True, move=0.4),
    "continuous": sp.ContinuousTime(),
    "tempering": sp.Tempering(levels=2, move=0.0),
    "perfect": sp.Perfect(),
}


def tiny_law(beta, gamma):
    """In a window narrower than r every pair interacts, so P(n) ∝ βⁿ γ^(n(n-1)/2) / n!."""
    weights = np.array(
        [beta**n * gamma ** (n * (n - 1) / 2) / math.factorial(n) for n in range(30)]
    )
    return weights / weights.sum()


def gnz(patterns, activity, r=0.7, gamma=0.3, distances=cdist, outside=()):
    """Σ h(u, x - u) - ∫ h λ for h = 1, x and the neighbour count. Each has mean zero."""
    rows, window = [], patterns.window
    probes = window.sample(key(99), 300 * len(patterns)).reshape(len(patterns), 300, 2)
    for pattern, u in zip(patterns, probes, strict=True):
        every = np.vstack([pattern.xy, *outside])
        own, around = (
            (distances(pattern.xy, every) <= r).sum(1) - 1,
            (distances(u, every) <= r).sum(1),
        )
        weight = activity(u) * gamma**around * window.area / len(u)
        rows.append(
            [
                len(own) - weight.sum(),
                pattern.xy[:, 0].sum() - weight @ u[:, 0],
                own.sum() - weight @ around,
            ]
        )
    return np.array(rows)


def summaries(patterns, r=0.7):
    return [
        (len(p), (len(p) - patterns.counts.mean()) ** 2, close_pairs(p.xy, r)) for p in patterns
    ]


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_law_of_the_count_in_a_tiny_window(name):
    model = sp.Gibbs(4.0, sp.Strauss(1.5, 0.6))
    counts = sp.simulate(key(0), model, UNIT, 2000, sampler=SAMPLERS[name]).counts
    assert_mean(counts[:, None] == np.arange(5), tiny_law(4, 0.6)[:5])


@pytest.mark.parametrize("name", SAMPLERS)
def test_georgii_nguyen_zessin_with_a_trend_on_a_polygon_with_a_hole(name):
    patterns = sp.simulate(
        key(1), SLOPED, HOLED, 800, covariates=COVARIATES, sampler=SAMPLERS[name]
    )
    assert HOLED.contains(patterns.xy).all()
    assert_mean(
        gnz(patterns, lambda u: np.exp(-0.6 + 0.1 * u[:, 0] + 0.4 * COVARIATES["elev"](*u.T))), 0
    )


@pytest.mark.parametrize(("module", "name"), [(birth_death, "list"), (cells, "cells")])
def test_these_checks_fail_when_the_acceptance_ratio_is_wrong(module, name, monkeypatch):
    monkeypatch.setattr(
        module, "log_hastings", lambda new, old, n, *rest: log_hastings(new, old, n + 1, *rest)
    )
    chain = sp.chain(sp.Gibbs(4.0, sp.Strauss(1.5, 0.6)), UNIT, SAMPLERS[name])
    counts = jax.jit(lambda: chain.run(key(0), chain.init(), 2000, thin=4)[1]["Intercept"])()
    assert (
        np.abs(z_score(np.asarray(counts)[:, None] == np.arange(4), tiny_law(4, 0.6)[:4])).max() > 8
    )


def test_chains_agree_with_perfect_samples_and_give_independent_patterns():
    exact = summaries(sp.simulate(key(2), STRAUSS, SQUARE, 1500, sampler=sp.Perfect()))
    for sampler in (None, SAMPLERS["cells"]):
        patterns = sp.simulate(key(3), STRAUSS, SQUARE, 1500, sampler=sampler)
        assert_same_mean(summaries(patterns), exact)
        centred = patterns.counts - patterns.counts.mean()
        assert_mean(centred[2:] * centred[:-2], 0)  # the two chains take turns


@pytest.mark.parametrize("name", ["list", "cells", "perfect"])
def test_a_periodic_boundary(name):
    def on_torus(a, b):
        gap = np.abs(a[:, None] - b)
        return np.linalg.norm(np.minimum(gap, 4 - gap), axis=-1)

    window = sp.Window.rectangle(0, 4, 0, 4)
    patterns = sp.simulate(key(4), STRAUSS, window, 1500, edge="periodic", sampler=SAMPLERS[name])
    assert_mean(gnz(patterns, lambda u: 1.5, distances=on_torus), 0)
    assert np.abs(z_score(gnz(patterns, lambda u: 1.5), 0)).max() > 8


@pytest.mark.parametrize("name", ["list", "cells", "perfect"])
def test_conditioning_on_the_points_outside(name):
    given, window = inhibited(SQUARE), sp.Window.rectangle(3, 6, 3, 7)
    patterns = sp.simulate(key(5), STRAUSS, window, 5000, given=given, sampler=SAMPLERS[name])
    assert_mean(gnz(patterns, lambda u: 1.5, outside=given.xy[~window.contains(given.xy)]), 0)
    assert np.abs(z_score(gnz(patterns, lambda u: 1.5), 0)).max() > 8


def test_an_enlarged_window_gives_the_stationary_intensity():
    small = sp.Window.rectangle(0, 2, 0, 2)
    expanded = sp.simulate(key(6), STRAUSS, small, 3000, edge="expand")
    torus = sp.simulate(key(7), STRAUSS, SQUARE, 500, edge="periodic")
    assert_same_mean(expanded.counts / 4, torus.counts / 100)


@pytest.mark.parametrize("step_size", [None, 0.4])
def test_a_fixed_count_matches_weighted_binomial_patterns(step_size):
    trend = sp.Formula("x", {"Intercept": 0.0, "x": 2.0})
    model, sampler = sp.Gibbs(trend, sp.Strauss(0.4, 0.3)), sp.Metropolis(step_size=step_size)
    patterns = sp.simulate(key(8), model, UNIT, 2000, count=4, sampler=sampler)
    xy = np.random.default_rng(0).random((400_000, 4, 2))
    pairs = (
        (np.linalg.norm(xy[:, :, None] - xy[:, None], axis=-1) <= 0.4).sum(axis=(1, 2)) - 4
    ) / 2
    total = xy[..., 0].sum(axis=1)
    expected = np.average(np.c_[pairs, total], axis=0, weights=0.3**pairs * np.exp(2 * total))
    assert (patterns.counts == 4).all()
    assert_mean([(close_pairs(p.xy, 0.4), p.xy[:, 0].sum()) for p in patterns], expected)


def test_tempering_serves_a_dense_hard_core():
    model, window = sp.Gibbs(400.0, sp.Strauss(0.7, 0.0)), sp.Window.rectangle(0, 2, 0, 2)
    tempered = sp.simulate(key(9), model, window, 150, sampler=sp.Tempering())
    assert min(pdist(pattern.xy).min() for pattern in tempered) > 0.7
    assert_mean(gnz(tempered, lambda u: 400.0, gamma=0.0)[:, :2], 0)


def test_the_continuous_clock_runs_at_the_rate_of_deaths():
    """From no points, a Poisson process's count at time t has mean β |W| (1 - exp(-t))."""
    chain = sp.chain(sp.Gibbs(3.0, sp.Strauss(0.1, 1.0)), SQUARE, sp.ContinuousTime())
    states, info = jax.jit(jax.vmap(chain.step, (0, None)))(
        jax.random.split(key(0), 300), chain.init()
    )
    assert_mean(info.count + 300 * np.expm1(-states.time), 0)


@pytest.mark.parametrize("name", ["list", "cells"])
def test_kernels_are_pure_and_record_sufficient_statistics(name):
    chain = sp.chain(SLOPED, HOLED, SAMPLERS[name], covariates=COVARIATES)
    start = inhibited(HOLED)
    np.testing.assert_allclose(
        np.sort(chain.pattern(chain.init(start)).xy, 0), np.sort(start.xy, 0), atol=1e-5
    )
    run = jax.jit(jax.vmap(lambda key: chain.run(key, chain.init(), draws=5, thin=2)))
    states, statistics = run(jax.random.split(key(0), 3))
    xy = chain.pattern(jax.tree.map(lambda leaf: leaf[2], states)).xy
    expected = {
        "Intercept": len(xy),
        "x": xy[:, 0].sum(),
        "elev": COVARIATES["elev"](*xy.T).sum(),
        "gamma": close_pairs(xy, 0.7),
    }
    assert {name: values[2, -1] for name, values in statistics.items()} == pytest.approx(
        expected, abs=1e-2
    )
    assert_lowers_for_cuda(lambda chain, state: chain.run(key(0), state, 2), chain, chain.init())


@pytest.mark.parametrize("name", ["list", "cells"])
def test_a_chain_that_fills_its_slots_is_rerun_larger(name):
    tight = sp.BirthDeath(cells=name == "cells", capacity=2 if name == "cells" else 64)
    roomy = sp.simulate(key(0), STRAUSS, SQUARE, 3, sampler=SAMPLERS[name])
    np.testing.assert_array_equal(
        sp.simulate(key(0), STRAUSS, SQUARE, 3, sampler=tight).xy, roomy.xy
    )
    assert not np.array_equal(
        sp.simulate(key(1), STRAUSS, SQUARE, 3, sampler=SAMPLERS[name]).xy, roomy.xy
    )


def test_an_overflowed_state_is_not_a_pattern():
    chain = sp.chain(STRAUSS, SQUARE, sp.BirthDeath(capacity=8))
    state, _ = jax.jit(chain.step)(key(0), chain.init())
    with pytest.raises(sp.InputError, match="ran out of slots"):
        chain.pattern(state)


def test_the_plain_loop_gives_the_same_states(monkeypatch):
    chain = sp.chain(STRAUSS, SQUARE)
    fused = jax.jit(lambda: chain.step(key(0), chain.init())[0])()
    monkeypatch.setenv("SPJAX_ONE_KERNEL", "0")
    np.testing.assert_array_equal(
        jax.jit(lambda: chain.step(key(0), chain.init())[0])().points, fused.points
    )


def test_a_large_pattern_goes_to_cells_and_keeps_its_distances_at_utm():
    window = sp.Window.rectangle(6e5, 6e5 + 80, 4.2e6, 4.2e6 + 80)
    model = sp.Gibbs(3.0, sp.Strauss(0.7, 0.15))
    assert isinstance(sp.chain(model, window), cells.CellChain)
    fit = sp.fit(model, sp.simulate(key(0), model, window))
    for name, truth in {"Intercept": np.log(3), "gamma": 0.15}.items():
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name]


def test_a_fit_with_an_edge_correction_simulates_with_an_enlarged_window():
    pattern = moved(inhibited(SQUARE), 1, 50)
    fit = sp.fit(sp.Gibbs("1", sp.Strauss(0.7)), pattern)
    expected = sp.simulate(key(0), fit.model, pattern.window, edge="expand")
    np.testing.assert_array_equal(fit.simulate(key(0)).xy, expected.xy)


def test_a_chain_that_has_not_settled_says_so():
    with pytest.warns(sp.FitWarning, match="not settled.*max_sweeps"):
        sp.simulate(
            key(0),
            sp.Gibbs(1e6, sp.Strauss(0.7, 0.0)),
            SQUARE,
            sampler=sp.BirthDeath(max_sweeps=100),
        )


def test_perfect_simulation_has_a_budget():
    with pytest.raises(sp.InputError, match="did not coalesce"):
        sp.simulate(
            key(0),
            sp.Gibbs(5.0, sp.Strauss(0.7, 0.0)),
            SQUARE,
            sampler=sp.Perfect(max_events=50_000),
        )


class Potential(PairInteraction):
    r: float = irregular()
    height: float = 0.0

    @property
    def reach(self):
        return self.r

    def log_factor(self, distance):
        return self.height * jnp.log(distance / self.r - 0.1 * (self.height == 2))


def test_a_users_own_interaction_and_trend():
    patterns = sp.simulate(
        key(0), sp.Gibbs(lambda site: jnp.log(1 + site["x"]), Potential(1.5, 1.0)), UNIT, 4000
    )
    # The odds of two points against none are half the double integral of β β h.
    u, v = np.random.default_rng(0).random((2, 10**6, 2))
    odds = np.mean((1 + u[:, 0]) * (1 + v[:, 0]) * np.linalg.norm(u - v, axis=1) / 1.5) / 2
    assert_mean((patterns.counts == 2) - odds * (patterns.counts == 0), 0)
    with pytest.raises(sp.InputError, match="does not exist"):
        sp.simulate(key(0), sp.Gibbs(1.0, Potential(0.5, -1.0)), SQUARE)
    with pytest.raises(sp.InputError, match="NaN"):
        sp.simulate(key(0), sp.Gibbs(1.0, Potential(0.5, 2.0)), SQUARE)


def test_progress_shows_only_at_a_terminal(monkeypatch):
    assert bar().disable
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with bar() as shown:
        assert not shown.disable


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        (HOLED, {"edge": "periodic"}, "needs a rectangle"),
        (SQUARE, {"edge": "border"}, "Unknown edge"),
        (SQUARE, {"sampler": sp.Metropolis()}, "count="),
        (SQUARE, {"sampler": sp.BirthDeath(), "count": 3}, "count="),
        (SQUARE, {"sampler": "perfect"}, r"sp.Perfect\(\)"),
        (SQUARE, {"given": inhibited(SQUARE.frame(1)), "edge": "expand"}, "Leave edge out"),
    ],
)
def test_refusals(window, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.simulate(key(0), STRAUSS, window, **options)


@pytest.mark.parametrize("edge", ["none", "periodic"])
def test_a_lattice_in_strips_keeps_the_law(edge, monkeypatch):
    def on_torus(a, b):
        gap = np.abs(a[:, None] - b)
        return np.linalg.norm(np.minimum(gap, (21, 19) - gap), axis=-1)

    monkeypatch.setattr(backend, "CPU", backend.CPU._replace(cells=16))
    window = sp.Window.rectangle(0, 21, 0, 19)
    patterns = sp.simulate(key(0), STRAUSS, window, 200, sampler=SAMPLERS["cells"], edge=edge)
    assert_mean(gnz(patterns, lambda u: 1.5, distances=cdist if edge == "none" else on_torus), 0)


def test_a_wide_backend_branches_into_independent_patterns(monkeypatch):
    monkeypatch.setenv("SPJAX_BACKEND", "wide")
    counts = sp.simulate(key(0), sp.Gibbs(4.0, sp.Strauss(1.5, 0.6)), UNIT, 2000).counts
    assert_mean(counts[:, None] == np.arange(5), tiny_law(4, 0.6)[:5])
    centred = counts - counts.mean()
    assert_mean(centred[2:] * centred[:-2], 0)


def test_a_chain_stops_once_nobody_waits_for_it(x64):
    target = Simulation(STRAUSS, StudyRegion.of(SQUARE, None)).target()
    runner = settle.Runner(SAMPLERS["list"].build(target), key(0), target)

    def work(item):
        if item:
            runner.advance(10**6)
        raise MemoryError

    with pytest.raises(MemoryError):
        in_threads(work, [0, 1])
    assert runner.calls < 100


def test_an_interrupt_waits_for_no_thread():
    started, released, ended = (threading.Event() for _ in range(3))

    def work(item):
        if item:
            started.set()
            released.wait(20)
            ended.set()
        started.wait(20)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_threads(work, [0, 1])
    assert not ended.is_set()
    released.set()
