"""Each tool beside spatstat. A tolerance is that of its pixels or its quadrature."""

import json
from pathlib import Path

import numpy as np
import pytest

import spjax as sp

PEER = json.loads((Path(__file__).parents[1] / "reference" / "everyday.json").read_text())
R = [2.0, 4.0, 6.0]
STAND = [20, 40], [15, 25]


def agrees(name, ours, **tolerance):
    assert np.ravel(ours) == pytest.approx(np.array(PEER[name]), **tolerance)


def in_whole_pixels(bei):
    return sp.PointPattern(bei.pattern.xy, sp.Window.rectangle(-2.5, 1002.5, -2.5, 502.5))


def test_simple_tests(load):
    pines, bei = load("swedishpines").pattern, load("bei")
    found = sp.quadrat_test(pines, 3)
    agrees("quadrat", [found.statistic, found.p_value])
    agrees("clark_evans", sp.clark_evans_test(pines).statistic)
    agrees(
        "berman", sp.berman_test(in_whole_pixels(bei), bei.covariates["grad"]).statistic, rel=0.01
    )
    agrees("cdf", [(own := sp.cdf_test(pines, "x")).statistic, own.p_value], abs=0.04)


def test_curves(load):
    pines, spruces, bei = load("swedishpines").pattern, load("spruces").pattern, load("bei")
    curve = sp.intensity_against(
        in_whole_pixels(bei), bei.covariates["elev"], [130, 140, 150], bandwidth=1
    )
    agrees("rhohat", curve.value, rel=0.02)
    agrees("markcorr", sp.mark_correlation(spruces, R, bandwidth=0.4).value, rel=0.005)
    agrees("markvario", sp.mark_variogram(spruces, R, bandwidth=0.4).value, rel=0.005)
    shift = (spruces.xy[:, None] - spruces.xy)[~np.eye(len(spruces), dtype=bool)]
    gaps = np.subtract.outer(spruces.marks, spruces.marks)[~np.eye(len(spruces), dtype=bool)]
    weight = np.exp(-(((np.hypot(*shift.T) - 2) / 0.4) ** 2) / 2) * spruces.window.edge_weights(
        shift
    )
    exact = np.average(gaps**2 / 2, weights=weight)
    assert sp.mark_variogram(spruces, R, bandwidth=0.4).value[0] == pytest.approx(exact, rel=0.002)
    agrees("local_k", sp.local_k(pines, 12.5, "isotropic").value[:6])
    options = {"intensity": lambda x, y: 0.005 + x / 20000}
    agrees("f_inhom", sp.f_function(pines, R, **options).value, abs=0.005)
    agrees("g_inhom", sp.g_function(pines, R, **options).value, abs=0.005)


def test_kernels(load):
    redwood, spruces = load("redwood").pattern, load("spruces").pattern
    rules = (redwood, "scott"), (redwood, "cvl"), (load("bei").pattern, "diggle")
    agrees("bandwidths", [sp.kernel_intensity(*own).bandwidth for own in rules], rel=0.04)
    agrees("adaptive", sp.kernel_intensity(spruces, 4, adaptive=True).map(*STAND), rel=0.03)
    agrees("smooth", sp.smooth_marks(spruces, 4, grid=512).map(*STAND), rel=0.002)


def test_cases_and_controls(load):
    chorley = load("chorley").pattern
    risk = sp.relative_risk(chorley, "larynx", 2.0, grid=512)
    agrees("risk", risk.probability([355, 358], [415, 422]), rel=0.01)
    source = {"distance": sp.distance_to([[354.5, 413.6]])}
    fit = sp.fit(sp.Poisson("distance"), sp.CaseControl(chorley, "larynx"), covariates=source)
    agrees("case_control", [fit.params["distance"], fit.stderr["distance"]], rel=1e-3)


def test_checks_of_a_fit(load):
    bei = load("bei")
    fit = sp.fit(sp.Poisson("elev + grad"), bei.pattern, covariates=bei.covariates)
    agrees("quadrat_fit", sp.quadrat_test(fit, (4, 3)).statistic, rel=0.02)
    agrees("leverage", fit.leverage()([200, 700], [100, 300]), rel=0.03)
    agrees("influence", fit.influence()[:4], rel=0.02)
    agrees("auc", fit.roc().auc, abs=0.003)
