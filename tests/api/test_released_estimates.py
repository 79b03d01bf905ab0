"""Each route gives the estimates and standard errors that each release gave."""

import json
from pathlib import Path

import pytest

from tests.api.routes import ROUTES

FOLDER = Path(__file__).parent / "estimates"
RELEASES = {path.stem: json.loads(path.read_text()) for path in FOLDER.glob("*.json")}
# A quadrature may move an estimate by a twentieth of its error, which no reader would notice.
ESTIMATE_TOLERANCE, ERROR_TOLERANCE = 0.05, 0.03
# (release, route, parameter) whose recorded values were wrong, and the test of the right ones.
CORRECTED: dict[tuple[str, str, str], str] = {}
CORRECTED |= {  # the release's quadrature was a tenth of a standard error out
    ("a6ffc01", "space-time-strauss", name): "test_a_strauss_fit_is_that_on_a_million_sobol_nodes"
    for name in ("Intercept", "gamma")
}
CORRECTED |= {  # the release's variance was a fifth of a standard error too high
    ("a6ffc01", "lgcp-laplace", name): "test_a_skewed_posteriors_moments_are_those_of_a_dense_sum"
    for name in ("Intercept", "x", "variance", "scale")
}
# These errors are each a deviation over 100 simulations, whose draws a release does not promise.
# Two such differ by 10% by chance, and the tolerance is four times that.
SIMULATED = {("space-time-thomas", name): 0.4 for name in ("kappa", "sigma", "duration")}
QUICK = {"poisson", "strauss", "presence-background"}
CASES = [
    pytest.param(release, route, marks=() if route in QUICK else pytest.mark.slow)
    for release, routes in RELEASES.items()
    for route in routes
]


@pytest.mark.parametrize(("release", "route"), CASES)
def test_a_route_gives_the_released_estimates(release, route):
    fit, released = ROUTES[route]().fit(), RELEASES[release][route]
    assert fit.converged
    assert list(fit.params) == list(released)
    for name, (estimate, error) in released.items():
        if (release, route, name) not in CORRECTED:
            assert fit.params[name] == pytest.approx(estimate, abs=ESTIMATE_TOLERANCE * error), name
            tolerance = SIMULATED.get((route, name), ERROR_TOLERANCE)
            assert fit.stderr[name] == pytest.approx(error, rel=tolerance), name
