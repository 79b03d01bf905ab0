"""A fit as a pure function, differentiated by the implicit function theorem."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from spjax._jax import carries
from spjax._jax.calls import pure_call
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.kernel import fallback_for, poisson_start
from spjax.inference.penalties import Lasso, Penalty
from spjax.models.base import Model
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.formula import Formula
from spjax.models.layout import Layout
from spjax.numerics.linear import implicit_root
from spjax.numerics.newton import Solution, newton

RUNS_OFF = 0.1  # a last step this long belongs to an entry on its way to infinity
_COX_STRIDE = 1.5  # the longest step in a parameter's log, since a contrast is far from quadratic


class _Problem:
    """In coordinates where each coefficient under a lasso is an entry of its own."""

    def __init__(self, model: Model, data: Prepared, penalties: Sequence[Any]) -> None:
        self.layout = Layout(model)
        self.data = data
        self.smooth = [penalty for penalty in penalties if not isinstance(penalty, Lasso)]
        size = self.layout.size
        self.sparse = np.zeros(size, bool)
        self.strength = jnp.zeros(size)
        for lasso in (penalty for penalty in penalties if isinstance(penalty, Lasso)):
            self.sparse[entries := lasso.entries(self.layout)] = True
            self.strength = self.strength.at[entries].add(lasso.strength)
        self.basis = np.eye(size)
        if isinstance(model.trend, Formula):
            to_user = model.trend.bound.to_user
            k = len(to_user)
            is_sparse = self.sparse[: len(to_user)]
            if is_sparse.any():
                rest = np.linalg.svd(to_user[is_sparse])[2][is_sparse.sum() :]
                self.basis[:k, :k][is_sparse] = to_user[is_sparse]
                self.basis[:k, :k][~is_sparse] = rest
        self.stride = np.minimum(
            self.layout.stride, _COX_STRIDE if isinstance(model, HasPairCorrelation) else np.inf
        )

    def model(self, value: Array, *, smooth: bool) -> Model:
        inverse = np.linalg.inv(self.basis)
        return self.layout.model(inverse @ value if self.sparse.any() else value, smooth=smooth)

    def loss(
        self, value: Array, signs: Int[Array, "..."] | int, *, expanded: bool = False
    ) -> Array:
        model = self.model(value, smooth=True)
        total = self.data.expanded_loss(model) if expanded else self.data.loss(model)
        total += (self.strength * signs * value).sum()
        return total + sum(penalty(model) for penalty in self.smooth)

    def minimum(self, max_steps: int) -> tuple[Solution, Array]:
        """A lasso is linear within an orthant. An entry that rests at zero may pass to the next."""
        least, upper = map(jnp.asarray, self.data.bounds(self.layout))
        sparse = self.sparse
        start = self.basis @ jnp.asarray(self.layout.start(-10), float)
        fallback = None
        if isinstance(self.data, QuadratureData):
            safe = poisson_start(self.layout, self.layout.start(-10), self.data.level)
            fallback = fallback_for(self.data, jnp.asarray(self.basis @ safe, float))

        def within(start: Any, signs: Array) -> Solution:
            lower = jnp.where(sparse & (signs > 0), 0, least)
            top = jnp.where(sparse & (signs < 0), jnp.minimum(upper, 0), upper)
            return newton(
                lambda v: self.loss(v, signs, expanded=True),
                start,
                lower,
                top,
                max_steps=max_steps,
                stride=self.stride,
                fallback=fallback,
            )

        signs = jnp.where(start > 0, 1, -1)
        if not sparse.any():
            return within(start, signs), signs

        def turn(state: Any) -> Any:
            solution, signs, flips, count = state
            solution = within(solution.value, signs := jnp.where(flips, -signs, signs))
            signed_gradient = signs * jax.grad(self.loss)(solution.value, 0)
            flips = (
                sparse
                & (solution.value == 0)
                & (signed_gradient > self.strength)
                & ((signs > 0) | (upper > 0))
            )
            return solution, signs, flips, count + 1

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(within, start, signs))
        solution, signs, flips, _ = carries.while_loop(
            lambda state: (state[3] == 0) | (state[2].any() & (state[3] < max_steps)),
            turn,
            (blank._replace(value=start), signs, jnp.zeros(len(start), bool), 0),
        )
        return solution._replace(converged=solution.converged & ~flips.any()), signs


def _constant(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


@pure_call
def solve(model: Model, data: Prepared, penalties: Sequence[Any], max_steps: int) -> Model:
    value, solution = minimum(model, data, penalties, max_steps)
    value *= jnp.where(solution.converged, 1, jnp.nan)
    return _Problem(model, data, penalties).model(value, smooth=False)


def minimum(
    model: Model, data: Prepared, penalties: Sequence[Any], max_steps: int
) -> tuple[Float[Array, " p"], Solution]:
    """The minimum, which carries derivatives; and how the search ended, which does not."""
    # A penalty may close over the values being differentiated, which a loop cannot pass back.
    opened = [
        (penalty, ()) if isinstance(penalty, eqx.Module) else _opened(penalty, model)
        for penalty in penalties
    ]
    fixed = [_closed(*parts) for parts in _constant(opened)]
    solution, signs = _Problem(_constant(model), _constant(data), fixed).minimum(max_steps)
    problem = _Problem(model, data, penalties)
    held = (solution.pinned != 0) | (abs(solution.drift) > RUNS_OFF)
    value = implicit_root(lambda at: jax.grad(problem.loss)(at, signs), solution.value, held)
    is_empty = isinstance(data, QuadratureData) and not penalties and ~data.points.weight.any()
    return value, solution._replace(converged=solution.converged & ~jnp.asarray(is_empty))


def _opened(penalty: Callable[[Model], Array], model: Model) -> tuple[Any, Any]:
    layout = Layout(model)
    function, arrays = jax.closure_convert(
        lambda value: penalty(layout.model(value, smooth=True)), jnp.asarray(layout.vector(), float)
    )
    return lambda fitted, *arrays: function(Layout(fitted).vector(), *arrays), arrays


def _closed(function: Penalty, arrays: PyTree) -> Penalty:
    return function if isinstance(function, eqx.Module) else lambda model: function(model, *arrays)
