"""The published analyses. Each tolerance is the printed figure's rounding, unless it says more."""

import numpy as np
import pytest

from examples import (
    ants,
    japanese_pines,
    mucosa,
    rain_forest,
    spruces,
    spruces_likelihood,
    swedish_pines,
)
from tests.support import on_log_scale

pytestmark = pytest.mark.usefixtures("data_folder")


def test_rain_forest():
    poisson, thomas = rain_forest.analyse()
    paper = rain_forest.PAPER
    # The paper's own quadrature leaves it up to a tenth of a standard error from the exact fit.
    for name in ("Intercept", "elev", "grad"):
        assert poisson.params[name] == pytest.approx(
            paper[name], abs=5e-4 + 0.1 * poisson.stderr[name]
        )
    for fit, label in ((poisson, "Poisson intervals"), (thomas, "Thomas intervals")):
        for name, interval in paper[label].items():
            assert fit.confint()[name] == pytest.approx(interval, abs=5e-4 + 0.1 * fit.stderr[name])
    assert thomas.params["kappa"] == pytest.approx(paper["kappa"], abs=0.5e-5)
    assert thomas.params["sigma"] == pytest.approx(paper["sigma"], abs=0.5)


@pytest.mark.parametrize("edge", ["none", "border", "periodic"])
def test_swedish_pines(edge):
    # The paper's r is a hair under 0.7, and 0.699 lowers β by up to 0.01 more.
    beta, gamma = swedish_pines.estimates(edge, 50)
    assert beta == pytest.approx(swedish_pines.PAPER[edge][0], abs=0.015)
    assert gamma == pytest.approx(swedish_pines.PAPER[edge][1], abs=0.005)


def test_swedish_pines_by_weighted_corrections():
    beta, gamma = swedish_pines.estimates("translation", 50)
    assert beta == pytest.approx(swedish_pines.PAPER["translation"][0], abs=0.015)
    # The paper's γ is that of 13 close pairs: here it counts the pair at exactly 0.7.
    assert gamma * 13 / 12 == pytest.approx(swedish_pines.PAPER["translation"][1], abs=0.005)
    hybrid = swedish_pines.estimates("hybrid", None, "exact")
    assert hybrid[1] == pytest.approx(swedish_pines.PAPER["hybrid"][1], abs=0.005)


def test_swedish_pines_profile():
    assert swedish_pines.profile().best.irregular["r"] == pytest.approx(0.699)


def test_japanese_pines():
    soft, strauss = japanese_pines.analyse()
    assert strauss.best.irregular["r"] == pytest.approx(japanese_pines.PAPER_RADIUS)
    assert np.corrcoef(*(fit.predict().values.ravel() for fit in (soft, strauss.best)))[0, 1] > 0.99


def test_ants():
    # The paper used spatstat's coarse default grid, so its figures are good to a quarter of a
    # standard error. Its border row for Messor is not reproduced, by spatstat or here.
    for edge, rows in {"none": slice(None), "border": slice(2, None)}.items():
        values, errors = np.array(ants.estimates(edge=edge))[:, rows]
        assert (np.abs(values - ants.PAPER[edge][rows]) < errors / 4).all()


def test_mucosa():
    found = mucosa.figures(mucosa.analyse())
    noise = (mucosa.PAPER["stderr"] ** 2 - mucosa.PAPER["without the dummy points"] ** 2) ** 0.5
    assert found["psi"] == pytest.approx(mucosa.PAPER["psi"], abs=4 * noise)


def test_spruces():
    assert spruces.estimates("periodic") == pytest.approx(spruces.PAPER, abs=0.005)


def test_ants_by_likelihood():
    values, errors = np.array(ants.on_log_scale(ants.likelihood_fit(0.05)))
    # Each side has a Monte Carlo error; the paper's is not stated, and is taken to be as ours.
    assert (np.abs(values - ants.LIKELIHOOD) < 0.005 + 4 * 0.05 * 2**0.5 * errors).all()


def test_spruces_by_likelihood():
    fit = spruces_likelihood.fitted("multiscale")
    found = spruces_likelihood.printed(spruces_likelihood.as_in_the_paper(fit)[0])
    gap = np.abs(found - spruces_likelihood.PAPER["multiscale"])
    assert (gap < 0.005 + 4 * 0.05 * 2**0.5 * on_log_scale(fit)[1]).all()
