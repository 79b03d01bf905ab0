"""`sp.fit`, a batch of one and `sp.solve` are one computation, for each family."""

import jax
import pytest

import spjax as sp
from tests.api.routes import ROUTES

pytestmark = pytest.mark.slow
# In standard errors. Each solver stops within a far smaller step of the same optimum.
TOLERANCE = 1e-3

PLAIN = ["poisson", "poisson-logistic", "poisson-in-time", "presence-background"]
GIBBS = ["strauss", "strauss-trend", "strauss-logistic", "geyer", "area-interaction"]
PAIRS = ["thomas", "thomas-contrast", "thomas-second-order", "thomas-palm", "lgcp", "determinantal"]
LATENT = ["smooth", "smooth-strauss", "presence-smooth", "formula-field", "lgcp-laplace"]
TIMED = ["hawkes", "hawkes-trend", "space-time-strauss", "space-time-thomas"]
BATCHED = [*PLAIN, *GIBBS, *PAIRS, *LATENT, *TIMED, "case-control", "determinantal-spectral"]
# Each of these compiles a solver, so one stands for each kind of loss.
SOLVED = ["poisson", "poisson-in-time", "presence-background", "strauss", "strauss-logistic"]
SOLVED += ["geyer", "thomas", "thomas-contrast", "determinantal", "hawkes", "groups"]
SOLVED += ["space-time-strauss"]


@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_of_one_is_the_fit(name):
    route = ROUTES[name]()
    patterns = [route.data] if isinstance(route.data, sp.PointPattern) else route.data
    fit = route.fit()
    batch = sp.fit_batch(route.model, patterns, route.method, covariates=route.covariates)
    assert list(batch.params) == list(fit.params)
    for key, error in fit.stderr.items():
        assert batch.params[key][0] == pytest.approx(fit.params[key], abs=TOLERANCE * error), key
        assert batch.stderr[key][0] == pytest.approx(error, rel=TOLERANCE), key


@pytest.mark.parametrize("name", SOLVED)
def test_solve_finds_the_fit(name):
    route = ROUTES[name]()
    fit = route.fit()
    with jax.enable_x64(True):
        data = sp.prepare(route.model, route.data, route.method, covariates=route.covariates)
        solved = sp.get_params(sp.solve(route.model, data))
    for key, error in fit.stderr.items():
        assert float(solved[key]) == pytest.approx(fit.params[key], abs=TOLERANCE * error), key
