"""Parameters, simulators, preparers and summaries as pure functions, for JAX to transform."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax.arrays import is_traced, namespace
from spjax._jax.calls import host_call
from spjax._jax.compat import float64, usual_arithmetic
from spjax.diagnostics.padded_k import PaddedK
from spjax.errors import (
    InputError,
    as_floats,
    check_count,
    check_distances,
    check_number,
    unknown_name,
    warn,
)
from spjax.geometry.covariates import MARKS
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pattern import check_window
from spjax.geometry.pixels import Numbering
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.inference.first_order.preparer import Preparer, check_served
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.models.base import M, Model, check_model, with_trend
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.formula import Formula
from spjax.models.formula.latent.values import LatentValues
from spjax.models.frames import predictors_of
from spjax.models.layout import Layout
from spjax.models.parameters import declarations
from spjax.simulation.padded import PaddedPattern, padded_simulator
from spjax.simulation.setup import Simulation


@usual_arithmetic()
def get_params(model: Model) -> dict[str, Any]:
    """A model's parameters, named and scaled as in `fit.params`.

    Args:
        model: One model; or a batch of them, as `jax.vmap` returns it. It is not a gradient,
            whose leaves are slopes on the stored scale.

    Returns:
        Each value by name; for a batch, an array. Those that were left out are absent.

    Example:
        >>> round(float(sp.get_params(sp.Thomas(4.0, 0.5, 0.25))["sigma"]), 2)
        0.25
    """
    trend = check_model(model).trend
    size = _batch_size(model)
    if size is not None:
        arrays = eqx.filter(model, lambda leaf: np.shape(leaf)[:1] == (size,))
        values = jax.vmap(lambda leaves: list(get_params(eqx.combine(leaves, model)).values()))(
            arrays
        )
        first = eqx.combine(jax.tree.map(lambda leaf: leaf[0], arrays), model)
        return dict(zip(get_params(first), values, strict=True))
    given = trend.params if isinstance(trend, Formula) and trend.basis is None else {}
    if not model.has_latent_terms:
        return given | Layout(model).named()
    return given | Layout(with_trend(model, trend.with_latent(None))).named() | trend.variances


def _batch_size(model: Model) -> int | None:
    """The length of the leading axis that `vmap` has added to the leaves, if it has."""
    trend = model.trend
    if isinstance(trend, Formula) and trend.coefficients is not None:
        return len(trend.coefficients) if trend.coefficients.ndim > 1 else None
    for part in (
        model,
        getattr(model, "covariance", None),
        *getattr(model.point_interaction, "parts", ()),
    ):
        for name in declarations(type(part)):
            value = getattr(part, name)
            shape = cast(Any, part).shape_of(name)
            if value is not None and shape is not None and value.ndim > len(shape):
                return len(value)
    return None


@usual_arithmetic()
def set_params(model: M, values: Mapping[str, Any]) -> M:
    """A copy of a model with some parameters changed. The values may be traced.

    Args:
        model: One model. A formula with terms needs its basis, from `initialize` or a fit, to take
            traced values.
        values: One number for each name, named and scaled as in `fit.params`. They must include
            every parameter that the model leaves out.

    Returns:
        The model with those values.

    Example:
        >>> model = sp.Gibbs(3.0, sp.Strauss(0.5, 0.3))
        >>> sp.set_params(model, {"gamma": 0.6}).interaction
        Strauss(r=0.5, gamma=0.6)
    """
    check_model(model)
    if not isinstance(values, Mapping) or any(np.ndim(value) for value in values.values()):
        raise InputError(
            'values must be a dict of numbers, such as {"gamma": 0.5}. For many, use jax.vmap.'
        )
    values = {
        name: value if is_traced(value) else as_floats(name, value)
        for name, value in values.items()
    }
    known = get_params(model)
    if model.has_latent_terms and model.trend.basis is not None:
        return _with_variances(model, values)
    filled: Any = model.started()
    if isinstance(filled, HasPairCorrelation) and filled.unset():
        filled = eqx.combine(filled, filled.matching(1.0, 1.0))
    names = Layout(filled).names
    absent = [name for name in names if name not in known and name not in values]
    if absent or filled.unset():
        raise InputError(
            f"The model has no value for {', '.join(absent or filled.unset())}. Give it one, or "
            "call sp.initialize first."
        )
    for_trend = {name: values.pop(name) for name in list(values) if name not in names}
    if for_trend:
        filled = with_trend(filled, _with_coefficients(filled.trend, for_trend, names))
    return cast(M, Layout(filled).with_named(values))


def _with_variances(model: M, values: dict[str, Any]) -> M:
    """`set_params` for a formula with latent terms. Any effects stay as they are."""
    trend = model.trend
    variances = trend.variances
    for name in variances.keys() & values.keys():
        variances[name] = values.pop(name)
        low, high = (-1, 1) if name.startswith("correlation") else (0, np.inf)
        if not (is_traced(variances[name]) or low <= variances[name] <= high):
            raise InputError(f"{name} must lie between {low} and {high}; got {variances[name]}.")
    xp = namespace(*variances.values())
    vector = xp.stack([xp.asarray(variance, float) for variance in variances.values()])
    latent = LatentValues(held=vector, effects=trend.latent.modes)
    if trend.latent.free is not None:
        latent = LatentValues.freed(trend.bound.latent, vector)
    layout = Layout(with_trend(model, trend.with_latent(None)))
    for name in values.keys() - layout.names:
        raise unknown_name("parameter", name, [*layout.names, *variances])
    changed = layout.with_named(values)
    return with_trend(changed, changed.trend.with_latent(latent))


def _with_coefficients(trend: Formula, values: dict[str, Any], others: list[str]) -> Formula:
    """A formula that has no basis yet, with these coefficients."""
    is_unbound = isinstance(trend, Formula) and trend.basis is None
    if is_unbound and trend.text.strip() == "1":
        others = ["Intercept", *others]
        if list(values) == ["Intercept"]:
            return Formula.constant(namespace(values["Intercept"]).exp(values["Intercept"]))
        is_unbound = False
    if not is_unbound:
        raise unknown_name("parameter", next(name for name in values if name not in others), others)
    if is_traced(values):
        raise InputError(
            f"The trend {trend.text!r} has no basis yet, so it cannot take traced values. Call "
            "sp.initialize first, or use a fitted model."
        )
    return Formula(trend.text, trend.params | values, trend.priors)


@host_call("the function that it returns")
def simulator(
    model: Model,
    window: Window,
    capacity: int = 512,
    *,
    covariates: Mapping[str, Any] | None = None,
    types: Sequence[str] | None = None,
    sweeps: int | None = None,
) -> Callable[[PRNGKeyArray, Model], PaddedPattern]:
    """A pure function that draws a pattern, for any values of a model's parameters.

    The host's work is done here, once. The trend is taken as constant on each raster pixel, or on
    each of some 30,000 tiles. An LGCP's field has the cells that suit `model`'s scale. A Gibbs
    model is run from an empty window for a fixed time, which nothing checks, with no points
    outside. No gradient passes through a draw.

    Args:
        model: A Poisson, Gibbs, cluster or log Gaussian Cox model, with typical values.
        window: Where the points lie.
        capacity: The most points that a pattern can hold.
        covariates: Rasters, functions of (x, y), numbers or labels, by name.
        types: The types of point, for a trend that uses `marks`.
        sweeps: For a Gibbs model, the length of the chain, in about six proposals a point. The
            default is 50. Tightly packed points need more.

    Returns:
        A function of a key and a model of the same kind. It gives `.xy`, of shape (capacity, d);
        `.mask`, true for the rows that are points; `.marks`, each a number or a type's code; and
        `.overflow`, true if the points did not fit or a value was invalid. They are then no draw
        from the model.

    Example:
        >>> model = sp.Thomas(2.0, 0.5, 0.25)
        >>> draw = sp.simulator(model, window, capacity=512)
        >>> points = jax.vmap(draw, (0, None))(jax.random.split(key, 8), model)
        >>> points.xy.shape, bool(points.overflow.any())
        ((8, 512, 2), False)
    """
    simulation = Simulation(model, StudyRegion.of(window, covariates), types=types)
    capacity = check_count("capacity", capacity)
    if sweeps is not None and model.point_interaction is None:
        raise InputError(f"sweeps is for Gibbs models. A {model.title} has no chain.")
    with float64():
        draw = padded_simulator(
            simulation, capacity, check_count("sweeps", 50 if sweeps is None else sweeps)
        )
    return draw


@host_call("the function that it returns")
def preparer(
    model: Model,
    window: Window,
    method: Method | None = None,
    capacity: int = 512,
    *,
    covariates: Mapping[str, Any] | None = None,
) -> Preparer:
    """A pure function that does what `prepare` does, for padded points in one window.

    The host lays the quadrature here, once. Neighbours are then counted on the device, so a study
    can simulate and fit inside one `jit`. At the points, a covariate that is a function or is
    interpolated is read from a table of 262,144 cells. No gradient passes to the points.

    Args:
        model: A Poisson model, or a Gibbs model with step interactions such as `Strauss`. It may
            not read marks or times, nor have latent terms.
        window: Where the points lie, in the plane.
        method: `CompositeLikelihood` or `Pseudolikelihood`, with `edge="border"` or `"none"`.
        capacity: The most rows of points. The quadrature is as fine as so many need, and a place
            has room for over three times the neighbours that they would give it on average. An
            interaction compares every pair of rows, so it suits up to a few thousand.
        covariates: Rasters, functions of (x, y), numbers or labels, by name.

    Returns:
        A function of a `PaddedPattern`, and if wanted of a dict of new values for some rasters. It
        gives data for `estimate`, `solve` and `loss`. Their `.overflow` is true, and their loss
        NaN, if the pattern's was, if a point is outside the window, or if some place has too many
        neighbours. A point where a covariate is missing is left out.

    Example:
        >>> model = sp.Gibbs(2.0, sp.Strauss(0.5, 0.4))
        >>> prepare = sp.preparer(model, window, capacity=256)
        >>> points = sp.simulator(model, window, capacity=256)(key, model)
        >>> bool(sp.estimate(model, prepare(points)).converged)
        True
    """
    request = Request.of(model, method, None)
    method = check_served(model, request.method)
    region = StudyRegion.of(window, covariates)
    if check_window(window).dimension != 2:
        raise InputError("sp.preparer serves windows in the plane. Use sp.prepare_batch.")
    with float64():
        model = jax.device_get(model)
        (predictors,) = predictors_of(model, [region], None, numbers=(0.0,))
        if MARKS in predictors.used:
            raise InputError("sp.preparer reads no marks. Use sp.prepare_batch.")
        for name, source in predictors.sources.items():
            if isinstance(source, Raster) and source.levels is None:
                predictors.numberings[name] = Numbering(region.covariates[name], window, None)
        prepare = Preparer(model, method, predictors, check_count("capacity", capacity))
    gaps = prepare.omissions
    if gaps.area:
        warn(
            f"Values of {', '.join(gaps.covariates)} are missing in {gaps.area / gaps.whole:.1%} "
            "of the window. Each fit leaves out that part, and any points in it."
        )
    return prepare


def k_estimator(
    window: Window, r: ArrayLike, smoothing: float = 0.0
) -> Callable[[Any], Float[Array, " r"]]:
    """Ripley's K with the translation correction, as a pure function of padded points.

    K(r) = |W|² / (n (n - 1)) × Σ 1(|u - v| ≤ r) / |W ∩ (W + u - v)|, over ordered pairs. It looks
    at every pair of rows, so it suits up to a few thousand. For more, use `k_function`.

    Args:
        window: Where the points lie.
        r: Rising distances.
        smoothing: A length. Above zero, the step at r becomes a logistic curve of this scale, and
            K is differentiable in the points' places.

    Returns:
        A function of what `simulator` draws, or of any pytree with `.xy` and `.mask`. It gives K
        at each r, which is NaN for under two points, or after an overflow.

    Example:
        >>> model = sp.Poisson(2.0)
        >>> k = sp.k_estimator(window, [0.5, 1.0])
        >>> k(sp.simulator(model, window)(key, model)).shape
        (2,)
    """
    smoothing = check_number("smoothing", smoothing, zero=True)
    return PaddedK(check_window(window), check_distances(r), smoothing)
