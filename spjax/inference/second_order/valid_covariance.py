"""The second step of a family whose parameters constrain each other, kept to valid models."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.inference.first_order.kernel import map_fits
from spjax.inference.second_order.criteria import Criterion, Limits, SecondStep, examined
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.cox.multivariate import NO_VARIANCE
from spjax.models.layout import Layout
from spjax.numerics.newton import Solution, newton


def solve_valid(
    shared: tuple[HasPairCorrelation, Array], batch: tuple[Criterion, Float[Array, "fits q"]]
) -> SecondStep:
    """As `solve_criteria`, in the model's unconstrained coordinates, from each fit's start."""
    model, max_steps = shared

    def solve(fit: tuple[Criterion, Array]) -> SecondStep:
        criterion, start = fit
        layout = Layout(model.matching(criterion.r_max, criterion.r_max**2))
        limits = Limits.of(model, criterion.r_max)
        solution = newton(
            lambda free: criterion(layout.model(model.constrained(free), smooth=True)),
            start,
            limits.lower,
            limits.upper,
            max_steps=max_steps,
            stride=1.5,
            tolerance=1e-10,
        )
        value = model.constrained(solution.value)
        faded = (limits.weakening != 0) & (value < np.log(NO_VARIANCE))
        drift = jnp.where(faded, limits.weakening, 0)
        valid: Solution = solution._replace(value=value, drift=drift)
        return examined(criterion, layout, limits, valid)

    return map_fits(solve, batch)
