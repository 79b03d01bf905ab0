"""Methods and domains written outside the package."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spjax as sp
from examples.extending.quadrat_counts import QuadratCounts
from tests.support import HOLED, SQUARE, inhibited, raster, uniform

KEY = jax.random.key(0)


def test_a_method_is_its_closed_form_and_gets_the_rest(tmp_path):
    points = sp.simulate(KEY, sp.Thomas(4.0, 1.0, 0.1), SQUARE)
    counts = np.histogram2d(*points.xy.T, 10, [[0, 10]] * 2)[0]
    fit = sp.fit(sp.Poisson(), points, QuadratCounts())
    assert fit.params["Intercept"] == pytest.approx(np.log(counts.mean()))
    assert fit.stderr["Intercept"] == pytest.approx(counts.std(ddof=1) / counts.mean() / 10)
    assert "regression of quadrat counts" in fit.summary()
    assert sp.envelope(KEY, fit, n=39).p_value == 1 / 40  # the points are not Poisson

    fit.save(tmp_path / "own.spjax")
    loaded = sp.load(tmp_path / "own.spjax", classes=[QuadratCounts])
    assert (loaded.stderr, loaded.method) == (fit.stderr, fit.method)
    solved = sp.solve(sp.Poisson(), sp.prepare(sp.Poisson(), points, QuadratCounts()))
    assert solved.trend.params == pytest.approx(fit.params, abs=1e-4)


@pytest.mark.slow
def test_a_methods_intervals_cover_under_clustering():
    true = sp.Thomas(sp.Formula("x", {"Intercept": 1.0, "x": 0.1}), 2.0, 0.05)
    fits = sp.fit_batch(sp.Poisson("x"), sp.simulate(KEY, true, SQUARE, 200), QuadratCounts())
    low, high = fits.confint()["x"]
    assert np.mean((low < 0.1) & (high > 0.1)) == pytest.approx(0.95, abs=4 * 0.0154)


@pytest.mark.slow
def test_a_method_meets_gaps_types_replicates_and_other_calls():
    cover = raster(lambda x, y: np.where(x > 8, np.nan, y > 5))
    points = uniform(SQUARE, 400)
    typed = sp.PointPattern(points.xy, SQUARE, np.array(["a", "b"])[np.arange(400) % 2])
    with pytest.warns(sp.FitWarning, match="leaves out"):
        own, exact = (
            sp.fit(
                sp.Poisson("cover"),
                [points, uniform(SQUARE, 90, 1)],
                method,
                covariates={"cover": cover},
            )
            for method in (QuadratCounts(), None)
        )
    assert own.params == pytest.approx(exact.params)
    assert own.notes == exact.notes
    with pytest.warns(sp.FitWarning, match="do not pin down"):  # the counts pool the types
        sp.fit(sp.Poisson("marks"), typed, QuadratCounts())

    smaller, larger = (sp.fit(sp.Poisson(text), points, QuadratCounts()) for text in ("1", "x"))
    assert sp.compare(smaller, larger).p_value == pytest.approx(sp.wald(larger, "x").p_value, 0.02)
    assert np.isfinite(sp.cross_validate(larger, folds=2).total)
    error = sp.bootstrap(KEY, smaller, 50).stderr["Intercept"]
    assert error == pytest.approx(1 / 20, rel=4 / np.sqrt(2 * 50))


def test_a_method_is_refused_what_it_cannot_do():
    points = uniform(SQUARE, 100)
    with pytest.raises(sp.InputError, match="QuadratCounts needs the intensity"):
        sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), points, QuadratCounts())
    with pytest.warns(sp.FitWarning, match="Split it into blocks"):
        one = sp.fit(sp.Poisson(), points, QuadratCounts(quadrats=1))
    assert np.isnan(one.stderr["Intercept"])
    assert "the loss has only" in " ".join(one.summary().notes)


@pytest.mark.slow
def test_a_method_can_read_the_conditional_intensity():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Besag(sp.MEstimator):
        needs = sp.HasConditionalIntensity

        def data(self, model, pattern):
            both = pattern.points(), pattern.quadrature(1600)
            return [(own, pattern.neighbourhoods(own, model.interaction.reach)) for own in both]

        def terms(self, model, data):
            at_points, at_dummies = (
                model.log_trend(own.sites) + jax.vmap(model.interaction.log_conditional)(near)
                for own, near in data
            )
            (points, _), (dummies, _) = data
            return jnp.r_[dummies.weight * jnp.exp(at_dummies), -points.weight * at_points]

    points = inhibited(SQUARE)
    model = sp.Gibbs("x", sp.Strauss(1.0))
    method = sp.Pseudolikelihood(edge="none", grid=40, weights="midpoint")
    expected = sp.fit(model, points, method).params
    assert sp.fit(model, points, Besag()).params == pytest.approx(expected, abs=1e-6)


class DuringAPeriod(sp.Domain):
    """A window times a period, with time as z."""

    def __init__(self, window, end):
        self.window = window
        self.lower = np.r_[window.lower, 0.0]
        self.upper = np.r_[window.upper, end]

    @property
    def measure(self):
        return self.window.measure * self.upper[2]

    def contains(self, xy):
        return self.window.contains(xy[:, :2]) & (xy[:, 2] >= 0) & (xy[:, 2] <= self.upper[2])

    def sample(self, key, n):
        times = jax.random.uniform(jax.random.fold_in(key, 1), (n,), maxval=self.upper[2])
        return np.c_[self.window.sample(key, n), times]


class Sites(sp.Domain):
    """A table of background sites, each with a weight. A location is a row's number."""

    def __init__(self, weights):
        self.weights = weights
        self.lower = np.zeros(1)
        self.upper = np.full(1, len(weights) - 1.0)

    @property
    def measure(self):
        return self.weights.sum()

    def contains(self, xy):
        return np.isin(xy[:, 0], np.arange(len(self.weights)))

    def sample(self, key, n):
        return np.asarray(jax.random.choice(key, len(self.weights), (n, 1), p=self.weights), float)

    def quadrature(self, size):
        return np.arange(len(self.weights), dtype=float)[:, None], self.weights


def test_a_window_times_a_period_is_a_domain():
    domain = DuringAPeriod(HOLED, 5.0)
    xy = domain.sample(KEY, 900)
    points = sp.PointPattern(xy[(xy[:, 2] < 2) | (np.arange(900) % 3 == 0)], domain)
    fit = sp.fit(sp.Poisson("I(z > 2)"), points)
    late = points.xy[:, 2] > 2
    rates = np.array([np.sum(~late) / 2, np.sum(late) / 3]) / HOLED.area
    found = fit.predict_at([[1, 1, 1], [1, 1, 4]])
    np.testing.assert_allclose(found, rates, 0.25 / np.sqrt(late.sum()))
    assert "points of the DuringAPeriod" in fit.summary()
    assert domain.edge_weights([[0, 0, 1]]) == pytest.approx(1.25, abs=4 * 1.25 * 0.5 / 128)


def test_a_table_of_sites_is_a_domain(tmp_path):
    domain = Sites(np.array([1.0, 2, 3, 4]))
    wet = np.array([0.0, 0, 1, 1])
    points = sp.PointPattern(np.repeat([0.0, 1, 2, 3], [2, 4, 10, 11]), domain)
    covariates = {"wet": lambda row: wet[row.astype(int)]}
    fit = sp.fit(sp.Poisson("wet"), points, covariates=covariates)
    assert fit.params == pytest.approx({"Intercept": np.log(2), "wet": np.log(1.5)})
    assert fit.stderr["wet"] == pytest.approx(np.sqrt(1 / 6 + 1 / 21))
    needing_a_window = [
        fit.predict,
        fit.residuals,
        lambda: fit.simulate(KEY),
        lambda: fit.save(tmp_path / "fit.spjax"),
        lambda: sp.envelope(KEY, fit),
        lambda: sp.k_function(points),
        lambda: sp.kernel_intensity(points),
        lambda: sp.posterior(KEY, sp.Poisson(), points),
        lambda: sp.fit(sp.Gibbs("1", sp.Strauss(1)), points),
    ]
    for call in needing_a_window:
        with pytest.raises(sp.InputError, match=r"needs an sp\.Window"):
            call()


def test_a_window_gives_what_every_domain_does():
    xy, weight = HOLED.quadrature(2000)
    assert weight.sum() == pytest.approx(HOLED.measure)
    assert HOLED.contains(xy).all()
    pairs = HOLED.neighbours(xy[:50], xy, 0.7)
    assert len(pairs.i) == (np.linalg.norm(xy[:50, None] - xy, axis=2) <= 0.7).sum()
    assert SQUARE.edge_weights([[5, 0], [5, 5]]) == pytest.approx([2, 4])


def test_slips_in_a_method_or_a_domain_are_named():
    class Upturned(QuadratCounts):
        def terms(self, model, data):
            return -super().terms(model, data)

    class InNumPy(QuadratCounts):
        def terms(self, model, data):
            return np.exp(super().terms(model, data))

    class Straying(DuringAPeriod):
        def sample(self, key, n):
            return DuringAPeriod(HOLED.frame(), 5.0).sample(key, n)

    points = uniform(SQUARE, 100)
    with pytest.warns(sp.FitWarning) as warned:
        assert not sp.fit(sp.Poisson(), points, Upturned()).converged
    assert "Check the terms' sign" in str([own.message for own in warned])
    with pytest.raises(sp.InputError, match=r"InNumPy\.terms\. Use jax\.numpy"):
        sp.fit(sp.Poisson(), points, InNumPy())
    inside = DuringAPeriod(HOLED, 5.0).sample(KEY, 50)
    with pytest.raises(sp.InputError, match="does not contain"):
        sp.fit(sp.Poisson("z"), sp.PointPattern(inside, Straying(HOLED, 5.0)))
