"""Priors from other libraries, or the user's own: any object with `log_prob`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError
from spjax.models.priors import Prior


class _Held:
    """Keeps an object out of the pytree. Each is compared by identity, so none goes stale."""

    def __init__(self, prior: Any) -> None:
        self.log_prob = prior.log_prob


class _Table(eqx.Module):
    """A `log_prob` that JAX cannot trace, read from a fine table."""

    values: Float[Any, " k"]
    logs: Float[Any, " k"]

    def log_prob(self, value: Array) -> Array:
        log_density = jnp.interp(value, self.values, self.logs, -1e30, -1e30)
        return jnp.where(log_density < -1e20, -jnp.inf, log_density)


def adopted(name: str, prior: Any, start: np.ndarray, positive: bool) -> tuple[Any, float, float]:
    """`prior` in a form that compiled code can call, and the ends of its support."""
    if isinstance(prior, Prior):
        return prior, float(getattr(prior, "low")), float(getattr(prior, "high"))  # noqa: B009
    if not callable(getattr(prior, "log_prob", None)):
        raise InputError(
            f"The prior for {name} must have a log_prob, as sp.Normal(0, 1) has; got {prior!r}."
        )
    centre = float(start.mean())
    spread = np.sinh(np.linspace(-16, 16, 16385))
    grid = (
        centre * np.exp(np.linspace(-20, 20, 16385))
        if positive
        else centre + spread * (abs(centre) or 1) / 300
    )
    try:
        traced = jax.jit(jax.vmap(lambda v: jnp.sum(prior.log_prob(v + 0 * start.squeeze()))))
        logs = np.asarray(traced(grid))
        ready = _Held(prior)
    except (TypeError, ValueError):
        with np.errstate(all="ignore"):
            logs = np.array([_on_host(prior, value) for value in grid.tolist()])
        ready = _Table(grid, np.nan_to_num(logs, nan=-1e30, neginf=-1e30))
    allowed = np.flatnonzero(np.isfinite(logs))
    if not allowed.size:
        raise InputError(
            f"The prior for {name} has no finite log_prob near {centre:g}. Check its units."
        )
    low = grid[allowed[0] - 1] if allowed[0] else -np.inf
    high = grid[allowed[-1] + 1] if allowed[-1] + 1 < len(grid) else np.inf
    # Some libraries state their support, and do not check it in log_prob.
    support = getattr(prior, "support", None)
    low = max(low, np.max(getattr(support, "lower_bound", -np.inf)))
    return ready, float(low), float(min(high, np.min(getattr(support, "upper_bound", np.inf))))


def is_cut_by_its_table(prior: object) -> bool:
    """Whether a prior that was tabulated for a positive parameter has mass past the table."""
    if not isinstance(prior, _Table):
        return False
    logs = prior.logs + np.log(prior.values)
    return bool(logs[[0, -1]].max() > logs.max() - 7)


def _on_host(prior: Any, value: float) -> float:
    try:
        return float(prior.log_prob(value))
    except (ValueError, OverflowError, ZeroDivisionError):  # such as math.log beyond the support
        return -np.inf
