"""Simulation. A chain's time is for one effective sample of its slower statistic."""

import jax
import numpy as np

import spjax as sp
from benchmarks.fitting import STRAUSS, square
from benchmarks.harness import Row, case, race, seconds
from spjax._jax.threads import in_threads
from spjax.simulation.chains.settle import autocorrelation_time

KEY = jax.random.key(0)
THEIR_STRAUSS = 'cif = "strauss", par = list(beta = 3, gamma = 0.15, r = 0.7)'


def memory(count, pairs):
    """The longer autocorrelation time of two (chains, draws) traces, in draws."""
    return max(autocorrelation_time(np.stack([count, pairs], axis=-1)[..., None].astype(float)), 1)


def chains(r, side, many, draws, *, saves, apart, timed, model=STRAUSS, theirs=THEIR_STRAUSS):
    """spatstat gets its best setting, births and deaths alone, and is not charged for recording."""
    chain = sp.chain(model, square(side))
    first = sp.simulate(KEY, model, square(side))
    r.send("first", [first])
    r(f"""model <- rmhmodel({theirs}, w = square({side}))
        run <- function(...) rmh(model, start = list(x.start = first[[1]]), verbose = FALSE,
                                 control = list(p = 0, expand = 1, periodic = FALSE, ...)); NULL""")
    saved = r(f"""saved <- attr(run(nrep = {saves * apart}, nsave = {apart}, nburn = {apart}),
        "saved")
        sapply(saved, function(X) c(npoints(X),
        length(closepairs(X, 0.7, twice = FALSE, what = "indices")$i)))""")
    their_memory = apart * memory(*saved.reshape(-1, 2).T[:, None])

    run = jax.jit(jax.vmap(lambda key, state: chain.run(key, state, draws), (0, None)))

    def some(keys):
        with jax.enable_x64(False):
            states, statistics = jax.device_get(run(keys, chain.init(first)))
        assert not states.overflow.any()
        return statistics

    def ours():
        """Many chains are shared between two threads, as in `sp.simulate`."""
        halves = in_threads(some, jax.random.split(KEY, many).reshape(min(many, 2), -1))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *halves)

    row = race(ours, lambda: r.seconds(f"run(nrep = {timed})"), 3)
    rates = many * draws * chain.proposals / row.ours / 1e6, timed / row.theirs / 1e6
    statistics = ours()
    row.ours *= memory(*statistics.values()) / (many * draws)
    row.theirs *= their_memory / timed
    row.remark = "{:.2g} against {:.2g} million proposals a second".format(*rates)
    return row


@case("one chain, n ≈ 90")
def one_chain(r):
    return chains(r, 10.4, 1, 4000, saves=10_000, apart=100, timed=2_000_000)


@case("32 chains on two threads, n ≈ 90")
def many_chains(r):
    return chains(r, 10.4, 32, 250, saves=10_000, apart=100, timed=2_000_000)


@case("one chain, n ≈ 8,000")
def large_chain(r):
    return chains(r, 100, 1, 400, saves=400, apart=25_000, timed=200_000)


@case("an area-interaction chain, β = 3, η = 0.1, r = 0.35")
def area_chain(r):
    model = sp.Gibbs(3.0, sp.AreaInteraction(0.35, 0.1))
    theirs = 'cif = "areaint", par = list(beta = 3, eta = 0.1, r = 0.35)'
    sizes = {"saves": 5000, "apart": 200, "timed": 1_000_000}
    return chains(r, 10, 1, 4000, **sizes, model=model, theirs=theirs)


def batch(r, model, theirs, sampler=None, share=1):
    def ours():
        return sp.simulate(KEY, model, square(10), 1000, sampler=sampler)

    row = race(ours, lambda: r.seconds(f"X <- {theirs}") / share, 5 if sampler is None else 1)
    row.remark = (
        f"mean count {ours().counts.mean():.1f} against {r('mean(sapply(X, npoints))')[0]:.1f}"
    )
    return row


@case("1,000 Poisson patterns, n ≈ 100")
def poisson_patterns(r):
    return batch(r, sp.Poisson(1.0), "rpoispp(1, win = square(10), nsim = 1000)")


@case("1,000 Thomas patterns, n ≈ 100")
def thomas_patterns(r):
    return batch(
        r, sp.Thomas(1.0, 0.1, 0.3), "rThomas(0.1, 0.3, 10, win = square(10), nsim = 1000)"
    )


@case("1,000 perfect Strauss patterns, β = 1.5")
def perfect_patterns(r):
    theirs = "rStrauss(1.5, 0.15, 0.7, square(10), expand = FALSE, nsim = 500)"
    return batch(r, sp.Gibbs(1.5, STRAUSS.interaction), theirs, sp.Perfect(), share=0.5)


@case("1,000 perfect Strauss patterns, β = 2")
def dense_perfect_patterns(r):
    theirs = "rStrauss(2, 0.15, 0.7, square(10), expand = FALSE, nsim = 30)"
    return batch(r, sp.Gibbs(2.0, STRAUSS.interaction), theirs, sp.Perfect(), share=0.03)


@case("a Strauss pattern of a million points")
def million_points(r):
    found = []
    taken = seconds(lambda: found.append(sp.simulate(jax.random.key(0), STRAUSS, square(1130))))
    return Row(taken, None, 0, f"{len(found[0]):,} points, compilation included")
