"""`fit`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from jaxtyping import PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax.errors import warn
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pattern import PointPattern
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.inference.report import Report
from spjax.models.base import Model
from spjax.models.frames import model_frames
from spjax.results.fit import Fit

Covariates = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
Result = TypeVar("Result", bound=Any)


@host_call("sp.prepare, then sp.solve")
def fit(
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Fit a point process model to a pattern, or to replicates that share its parameters.

    This is regression for locations. The response is the intensity λ(u), the expected number of
    points per unit area at u, and the link is the log: `sp.Poisson("elev + soil")` says that
    log λ(u) is an intercept plus a term for each covariate. So exp(coefficient) is the factor by
    which one more unit of a covariate multiplies the intensity. A formula may use the coordinates
    `x` and `y`, the points' `marks`, and terms such as `a * b`, `log(a)` and `bs(a, df=5)`. It may
    also hold smooths, `s(a)`, whose smoothness is estimated; random effects for groups of
    replicates, `(1 | case)`; and Matérn fields, `field(x, y)`.

    The family says how points depend on each other, and sets the default method:

    - `sp.Poisson("elev")`: not at all. The fit maximises the log likelihood, Σ log λ(xᵢ) - ∫ λ,
      where the integral is over the window.
    - `sp.Gibbs("elev", sp.Strauss(r))`: neighbours interact, most often by repelling. The fit
      maximises the border-corrected pseudolikelihood (Baddeley & Turner 2000), and the formula is
      for the activity, not the intensity.
    - `sp.Thomas("elev")`, `sp.LGCP("elev")` and other Cox models: points cluster. The trend is
      fitted as for a Poisson model, then the clustering by minimum contrast. The standard errors
      allow for the clustering.
    - `sp.Determinantal("elev")`: points keep a little apart. It is fitted in two steps too.
    - `sp.Hawkes("elev")`, for points with times: each raises the rate of later ones near it. The
      fit maximises the exact likelihood.

    Read the result with `summary()`, map it with `predict()`, and check it with `residuals()` and
    `sp.envelope`. Each reason to doubt it is given as a `FitWarning`, and kept in its `notes`.

    Args:
        model: the family and its formula. Parameter values, where given, are starting values.
        pattern: an `sp.PointPattern`, which holds the points and the window that was surveyed; or
            replicates, as a list or as `sp.Patterns`.
        method: another estimator than the default, such as `sp.Logistic()` or `sp.MonteCarloMLE()`.
        covariates: rasters, functions of (x, y), numbers or labels, by name. Replicates may
            have a list of such dicts, one each.
        key: the source of random numbers, for a method that draws any. The default is fixed.

    Returns:
        A `Fit`, with the estimates in `params` and their standard errors in `stderr`.

    Raises:
        InputError: for bad input.

    Example:
        >>> fit = sp.fit(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> round(fit.params["elev"], 1), round(fit.stderr["elev"], 1)
        (1.0, 0.2)
        >>> intensity = fit.predict()  # a Raster
        >>> regular = sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), pines)
        >>> regular.params["gamma"] < 1  # pines within 0.5 of each other repel
        True
    """
    request = Request.of(model, method, key)
    any_domain = request.method.serves_any_domain
    return with_warnings(
        fitted(
            request,
            Observations.bind(
                pattern,
                covariates,
                any_domain=any_domain,
                used=model.formula_variables,
                times="keep",
            ),
        )
    )


def fitted(request: Request, groups: Sequence[PatternGroup], *, typed: bool = False) -> Fit:
    groups = Observations(groups).not_empty()
    with float64():
        model, frames = model_frames(request.model, groups, typed=typed)
        report = Report(request.method.estimate(model, frames, request.key), frames[0].predictors)
        return Fit(report, 0, request, groups)


def with_warnings(result: Result) -> Result:
    """`result`, after a warning for each of its notes."""
    for note in result.notes:
        warn(note)
    return result
