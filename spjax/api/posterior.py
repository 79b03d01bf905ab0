"""`posterior`: choose the sampler for a model, and run it."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax._jax.keys import check_key
from spjax.api.fitting import with_warnings
from spjax.arguments import Covariates
from spjax.errors import InputError, check_count
from spjax.geometry.observations import Observations
from spjax.geometry.pattern import PointPattern
from spjax.geometry.window import Window
from spjax.inference.latent.method import Laplace
from spjax.inference.matching import choose_sampler
from spjax.inference.mcmc.convergence import Diagnostics
from spjax.inference.mcmc.job import LATER_MOVES, PosteriorJob, draws_of
from spjax.inference.mcmc.loop import Loop
from spjax.inference.mcmc.samplers import Exchange, Hamiltonian, Langevin, ParentUpdates
from spjax.inference.mcmc.voronoi import with_tessellation
from spjax.io.checkpoints import CheckpointFile, Inputs
from spjax.models.base import Model
from spjax.models.frames import model_frames
from spjax.models.time.hawkes import Hawkes
from spjax.models.trends.latent import Voronoi
from spjax.results.posterior import Posterior
from spjax.simulation.latent.latent_field import MAX_CELLS, check_grid

MAX_VALUES = 200_000_000
_BUDGET = 8  # times a sampler's first number of draws


@host_call("sp.loss")
def posterior(
    key: PRNGKeyArray,
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    covariates: Covariates | Sequence[Covariates] | None = None,
    priors: Mapping[str, Any] | None = None,
    *,
    sampler: Hamiltonian | Langevin | Laplace | ParentUpdates | Exchange | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    warmup: int | None = None,
    chains: int = 4,
    grid: int | tuple[int, int] | None = None,
    region: Window | None = None,
    prior_only: bool = False,
    checkpoint: str | Path | None = None,
    max_cells: int = MAX_CELLS,
) -> Posterior:
    """Sample the posterior of a Poisson, Gibbs, cluster, log Gaussian Cox or Hawkes model.

    Args:
        key: the source of random numbers.
        model: the family and its formula.
        pattern: one; or replicates, for a Poisson, Hawkes or Gibbs model with no Voronoi trend.
        covariates: rasters, functions of (x, y), numbers or labels, by name. Replicates may
            have a list of such dicts, one each.
        priors: by parameter name, or by a stem such as `"gamma"`; any object with `log_prob`. A
            radius that has one is estimated. The summary prints the defaults for the rest.
        sampler: by default `Hamiltonian` for an LGCP, `ParentUpdates` for a cluster model and
            `Exchange` for a Gibbs model. An LGCP may also take `Laplace` or `Langevin`. A Poisson
            or Hawkes model takes none: it uses NUTS, or reversible jumps for a Voronoi trend.
        draws: how many to keep from each chain. By default the sampler's own number is doubled
            until R-hat and the effective sizes pass, or the budget ends.
        max_draws: that budget, for each chain. By default it is 8 times the sampler's number; or
            `draws`, if that is given.
        warmup: how many to discard from the start of each. The default depends on the sampler.
        chains: the number of chains.
        grid: the maps' pixels a side. They are also the cells of an LGCP's field, and those on
            which a Voronoi intensity is integrated.
        region: a window to map that contains the one surveyed, to predict where nobody looked.
        prior_only: switch the data off, to see what the priors imply.
        checkpoint: a file that the run is saved to as it goes. If it exists, the run resumes
            from it, and ends with the same draws.
        max_cells: the most cells that `grid` may have.

    Returns:
        A `Posterior`, with the draws, their diagnostics and the maps. Chains that have not mixed
        give a `FitWarning`.

    Example:
        >>> posterior = sp.posterior(key, sp.Poisson("x"), trees, grid=16)
        >>> posterior.draws["x"].shape, posterior.converged
        ((4, 1000), True)
    """
    key = check_key(key)
    grid = check_grid(grid, max_cells, is_option=True)
    chains = check_count("chains", chains)
    draws = draws if draws is None else check_count("draws", draws, least=8)
    max_draws = (
        max_draws if max_draws is None else check_count("max_draws", max_draws, least=draws or 8)
    )
    warmup = warmup if warmup is None else check_count("warmup", warmup, least=0)
    if not isinstance(priors, Mapping | None):
        raise InputError('priors must be a dict, such as {"gamma": sp.Uniform(0, 1)}.')
    sampler = choose_sampler(model, sampler)
    groups = Observations.bind(pattern, covariates, times="keep")
    if isinstance(sampler, Laplace) and warmup:
        raise InputError("sp.Laplace makes independent draws, with no warm-up. Leave warmup out.")
    if checkpoint is not None and not (checkpoint := Path(checkpoint).expanduser()).parent.is_dir():
        raise InputError(f"Cannot write {checkpoint}. Name a file in a folder that exists.")
    with float64():
        has_voronoi_trend = isinstance(model.trend, Voronoi)
        bound, frames = model_frames(
            with_tessellation(model, np.zeros((3, 1))) if has_voronoi_trend else model, groups
        )
        options = sampler, grid, region, bool(prior_only)
        job = PosteriorJob(bound, frames, dict(priors or {}), *options)
        algorithm = job.algorithm()
        warmup = algorithm.warmup if warmup is None else warmup
        most = max_draws or draws or _BUDGET * algorithm.draws
        draws = draws or min(algorithm.draws, most)
        room = MAX_VALUES // (chains * (len(algorithm.centre) + 1))
        if max(draws, max_draws or 0) > room:
            raise InputError(
                f"The draws would hold over {MAX_VALUES:,} values, the limit. Lower draws= or "
                "max_draws=."
            )
        store = None
        if checkpoint is not None:
            store = CheckpointFile(checkpoint, _fingerprints(job, key, chains, warmup, draws))
            if LATER_MOVES in job.derived and store.is_anothers():
                job = PosteriorJob(bound, frames, dict(priors or {}), *options, first_moves=True)
                algorithm = job.algorithm()
                store = CheckpointFile(checkpoint, _fingerprints(job, key, chains, warmup, draws))
        predictors = frames[0].predictors
        loop = Loop(
            algorithm=algorithm,
            chains=chains,
            warmup=warmup,
            draws=draws,
            mark_weight=predictors.marks[1],
            typed=predictors.types is not None,
            most_draws=min(most, room),
            has_mixed=lambda run: not Diagnostics.of(draws_of(algorithm, run)).doubts,
        )
        sample = job.sample(algorithm, loop, loop.run(key, store))
    return with_warnings(Posterior(sample, groups))


def _fingerprints(job: PosteriorJob, key: PRNGKeyArray, *sizes: int) -> tuple[str, str]:
    data = [
        (p.patterns.xy, p.mark, p.quadrature.sites, p.quadrature.tiling.area) for p in job.quads
    ]
    if isinstance(job.given, Hawkes):
        data.append(job._hawkes.data)  # pyright: ignore[reportArgumentType]
    windows = [quad.patterns.window for quad in job.quads]
    return Inputs(
        key=key,
        sizes=sizes,
        model=job.given,
        priors={**job.priors, "": job.height},
        sampler=job.sampler,
        grid=job.grid,
        prior_only=job.prior_only,
        windows=[job.region, *(getattr(domain, "window", domain) for domain in windows)],
        data=data,
        revisions=job.derived,
    ).fingerprints()
