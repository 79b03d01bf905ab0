"""Many fits of a Poisson model's curves on one quadrature, as one program."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from spjax._jax.backend import backend
from spjax._jax.compat import float64
from spjax.inference.engine.laplace.search import Optimum
from spjax.inference.engine.laplace.uncertainty import Restricted, described
from spjax.inference.estimates import Estimates, PerFit, repeated
from spjax.inference.first_order.data.laid import LaidQuadrature
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.latent_terms.pure import LatentEstimate, latent_optimum
from spjax.inference.first_order.latent_terms.solver import LatentSolver, latent_settings
from spjax.inference.first_order.together import Together
from spjax.models.base import Model
from spjax.models.formula.basis import Basis
from spjax.numerics.linear import sandwich
from spjax.numerics.ragged import bucket

_FEWEST_AT_ONCE = 64  # the tiles' design is made once for each group of fits


def curves_together(solver: LatentSolver, quad: QuadScheme) -> Estimates:
    """A fit that needs more than Laplace's search and its errors is marked as not converged."""
    layout, basis = solver.layout, solver.basis
    together = Together(solver.model, basis, quad, as_design=False)
    model = layout.template.with_static(reference=None)
    found, optima = together.run(_fit_each, model, np.asarray(solver.method.max_steps))

    fits, size = found.value.shape
    latent = np.empty(fits, object)
    for row, numbers in enumerate(_rows(found.numbers)):
        tests = _Tests(optima, row, basis) if solver.variance else {}
        latent[row] = described(numbers, basis.latent, tests)
    information = optima.moments.information[:, :size, :size].copy()
    settings = solver.method.settings(layout.template, [quad])
    settings |= latent_settings(basis.latent, solver.priors, optima)
    each = PerFit(
        value=found.value,
        loss=optima.moments.loss,
        converged=found.converged & ~found.drift.any(axis=1) & (quad.counts > 0),
        drift=found.drift,
        pinned=found.pinned,
        covariance=found.numbers.covariance[:, :size, :size].copy(),
        information=information,
        noise=np.zeros_like(information),
        vague=sandwich(information, 0, found.pinned != 0)[1],
        refined=np.full((fits, size), np.nan),
        loss_error=np.zeros(fits),
        refined_loss=np.full(fits, np.nan),
        used=quad.counts,
        left_out=quad.left_out,
        settings=repeated(settings, fits),
        doubts=np.full(fits, "", object),
        latent=latent,
    )
    return Estimates(layout, np.ones(size, bool), each, omissions([quad], fits))


def _fit_each(
    shared: tuple[LaidQuadrature, Model, Array], batch: Any
) -> tuple[LatentEstimate, Optimum]:
    laid, model, max_steps = shared

    def fit(item: Any) -> tuple[LatentEstimate, Optimum]:
        return latent_optimum(model, laid.data(*item), max_steps)

    values = laid.area.size * sum(term.size for term in model.trend.bound.latent)
    at_once = math.gcd(bucket(backend().fit_values // values, _FEWEST_AT_ONCE), len(batch[0].xy))
    # JAX's own map in groups fails where a result is empty, as the grouped effects are here.
    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, at_once, *leaf.shape[1:]), batch)
    found = jax.lax.map(jax.vmap(fit), groups)
    return jax.tree.map(lambda leaf: leaf.reshape(len(batch[0].xy), *leaf.shape[2:]), found)


def _rows(batch: PyTree) -> Iterator[Any]:
    leaves, structure = jax.tree.flatten(batch)
    return map(structure.unflatten, zip(*leaves, strict=True))


class _Tests(Mapping[str, tuple[float, float]]):
    """One fit's tests of its terms. Only its summary reads them, so they wait until it does."""

    def __init__(self, optima: Optimum, row: int, basis: Basis) -> None:
        self._optima = optima
        self._row = row
        self._basis = basis

    @cached_property
    def _tests(self) -> dict[str, tuple[float, float]]:
        with float64():
            optimum = jax.tree.map(lambda leaf: leaf[self._row], self._optima)
            return Restricted(optimum).tests(self._basis)

    def __getitem__(self, name: str) -> tuple[float, float]:
        return self._tests[name]

    def __iter__(self) -> Iterator[str]:
        return (term.name for term in self._basis.latent)

    def __len__(self) -> int:
        return len(self._basis.latent)
