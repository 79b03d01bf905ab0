"""Patterns of a fixed capacity, drawn by a pure function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax.api.simulation import region_for
from spjax.errors import (
    InputError,
    check_count,
)
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.simulation.padded.simulator import PaddedSimulator
from spjax.simulation.setup import Simulation


@host_call("the function that it returns")
def simulator(
    model: Model,
    window: Window,
    capacity: int = 512,
    *,
    covariates: Mapping[str, Any] | None = None,
    types: Sequence[str] | None = None,
    sweeps: int | None = None,
    period: Any = None,
) -> Callable[..., PaddedPattern]:
    """A pure function that draws a pattern, for any values of a model's parameters.

    The host's work is done here, once. In the plane, a Poisson model's or an LGCP's trend is taken
    as constant on each raster pixel, or on each of some 30,000 tiles. An LGCP's field has the cells
    that suit `model`'s scale. A Gibbs model is run from an empty window for a fixed time, which
    nothing checks, with no points outside. No gradient passes through a draw.

    Args:
        model: A Poisson, Gibbs, cluster, log Gaussian Cox, determinantal or Hawkes model, with
            typical values.
        window: Where the points lie.
        capacity: The most points that a pattern can hold.
        covariates: Rasters, functions, time series, numbers or labels, by name.
        types: The types of point, for a trend that uses `marks`.
        sweeps: For a Gibbs model, the length of the chain, in about six proposals a point. The
            default is 50. Tightly packed points need more.
        period: A start and an end, as numbers or dates, for points with times.

    Returns:
        A function of a key, a model of the same kind, and if wanted a dict of new values for some
        numeric rasters. It gives a `PaddedPattern`: `.xy`, of shape (capacity, d); `.mask`, true
        for the rows that are points; `.marks`, each a number or a type's code; with a period,
        `.times`, which rise; and `.overflow`, true if the points did not fit or a value was
        invalid. They are then no draw from the model.

    Example:
        >>> model = sp.Thomas(2.0, 0.5, 0.25)
        >>> draw = sp.simulator(model, window, capacity=512)
        >>> points = jax.vmap(draw, (0, None))(jax.random.split(key, 8), model)
        >>> points.xy.shape, bool(points.overflow.any())
        ((8, 512, 2), False)
    """
    region = region_for(model, window, covariates, period)
    simulation = Simulation(model, region, types=types)
    capacity = check_count("capacity", capacity)
    if sweeps is not None and model.point_interaction is None:
        raise InputError(f"sweeps is for Gibbs models. A {model.title} has no chain.")
    sweeps = check_count("sweeps", 50 if sweeps is None else sweeps)
    with float64():
        return PaddedSimulator(simulation, capacity, sweeps)
