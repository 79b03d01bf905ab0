"""Checks of a user's own class against what its base class supposes of it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from spjax._jax.arrays import is_traced
from spjax._jax.calls import filter_jit
from spjax._jax.compat import float64
from spjax.errors import InputError
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.layout import Layout
from spjax.models.parameters import Parameter

_SLOTS = 24  # neighbours of each site, in the trial neighbourhoods
_SITES = 512


def is_users(part: Any) -> bool:
    return type(part).__module__.partition(".")[0] != "spjax"


@contextmanager
def traceable(what: str) -> Iterator[None]:
    """Name the remedy if JAX cannot trace a user's function."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX must be able to trace {what}. Use jax.numpy in place of NumPy and math, and "
            f"jnp.where in place of `if` or a Boolean index ({type(error).__name__})."
        ) from error


def _neighbourhoods(part: Any, dimension: int) -> Neighbourhood:
    """Some sites' neighbours, from none to many, and from tight to spread over the reach."""
    rng = np.random.default_rng(0)
    spread = rng.random((_SITES, 1)) * float(part.reach) / math.sqrt(dimension)
    offset = spread * rng.uniform(-1, 1, (dimension, _SITES, _SLOTS))
    present = np.arange(_SLOTS) < rng.integers(_SLOTS + 1, size=(_SITES, 1))
    return Neighbourhood(tuple(offset), present, np.zeros(_SITES), np.zeros((_SITES, _SLOTS)))


def _traced(part: Any, name: str, dimension: int) -> tuple[tuple[int, ...], bool, bool]:
    """The shape of a method's result; and whether it reads marks, and estimated parameters."""
    near = jax.tree.map(lambda leaf: leaf[0], _neighbourhoods(part, dimension))
    layout = Layout(part)

    def call(mark: Array, marks: Array, value: Array, near: Neighbourhood) -> Array:
        moved = layout.model(value, smooth=True) if name == "log_conditional" else part
        return jnp.asarray(getattr(moved, name)(replace(near, mark=mark, marks=marks)))

    def of_parameters(estimated: Any) -> Array:
        return jnp.asarray(
            getattr(eqx.combine(estimated, part), name)(jax.tree.map(jnp.asarray, near))
        )

    def is_parameter(node: object) -> bool:
        return isinstance(node, Parameter)

    estimated = eqx.filter(part, is_parameter, is_leaf=is_parameter)
    with traceable(f"{part.title}.{name}"):
        whole = jax.make_jaxpr(call)(near.mark, near.marks, layout.vector(), near)
        by_parameters = jax.make_jaxpr(of_parameters)(estimated)
    return (
        whole.out_avals[0].shape,
        _reads(whole.jaxpr, slice(2)),
        _reads(by_parameters.jaxpr, slice(None)),
    )


def _reads(jaxpr: Any, arguments: slice) -> bool:
    used = [*jaxpr.outvars, *(variable for step in jaxpr.eqns for variable in step.invars)]
    return bool(set(map(id, used)) & set(map(id, jaxpr.invars[arguments])))


def check_interaction(part: Any, dimension: int) -> None:
    """Refuse a user's interaction, not pairwise, that would be fitted or simulated wrongly."""
    if part.is_pairwise or not is_users(part):
        return
    if part.reads not in (None, "types", "numbers"):
        raise InputError(
            f'{part.title}.reads must be "types", "numbers" or None; got {part.reads!r}.'
        )
    part = part.started()
    if part.unset():
        raise InputError(
            f"{part.title} has no value for {', '.join(part.unset())}. Give it one, or declare it "
            "with sp.parameter(..., start=)."
        )
    with float64():
        is_log_linear = hasattr(part, "statistics")
        name = "statistics" if is_log_linear else "log_conditional"
        wanted = np.shape(part.coefficients) if is_log_linear else ()
        shape, reads_marks, reads_parameters = _traced(part, name, dimension)
    if shape != wanted or len(shape) != is_log_linear:
        kind = "a vector as long as its coefficients" if is_log_linear else "one number"
        raise InputError(f"{part.title}.{name} must return {kind}; got shape {shape}.")
    if reads_marks and part.reads is None:
        raise InputError(
            f'{part.title} reads marks. Say which kind, with reads = "types" or reads = "numbers" '
            "in the class."
        )
    if is_log_linear and reads_parameters:
        raise InputError(
            f"{part.title}.statistics depends on an estimated parameter. Declare that as "
            "sp.irregular, or derive from sp.Interaction."
        )


def keeps_its_bound(part: Any, dimension: int) -> bool:
    """False if a user's `log_bound` is passed at any of some trial sites."""
    if part.is_pairwise or not is_users(part):
        return True
    with float64():
        logs = np.asarray(_log_conditionals(part, _neighbourhoods(part, dimension)))
        return not (logs > float(part.log_bound()) + 1e-9).any()


_log_conditionals = filter_jit(lambda part, near: jax.vmap(part.log_conditional)(near))


def check_correlation(covariance: Any) -> None:
    """Refuse a user's correlation function that no Gaussian field has."""
    if not is_users(covariance) or is_traced(covariance):
        return
    if set(covariance.unset()) - {"variance", "scale"}:
        return
    xy = np.indices((12, 12)).reshape(2, -1).T
    distance = np.linalg.norm(xy[:, None] - xy, axis=2)
    title = type(covariance).__name__
    with float64(), np.errstate(all="ignore"):
        matrices = np.asarray(covariance.correlation(np.multiply.outer([0.1, 0.3], distance)))
    if not np.allclose(matrices[:, 0, 0], 1):
        raise InputError(f"{title}.correlation must be 1 at zero; got {matrices[0, 0, 0]:g}.")
    if not np.isfinite(matrices).all() or np.linalg.eigvalsh(matrices).min() < -1e-4:
        raise InputError(
            f"{title}.correlation is not positive definite in the plane, so no field has it. "
            "Check its formula."
        )
