"""The published analyses. Each tolerance is the printed figure's rounding, unless it says more."""

import pytest

from examples import rain_forest, swedish_pines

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


@pytest.mark.parametrize("edge", ["none", "border"])
def test_swedish_pines(edge):
    # The paper's r is a hair under 0.7, and 0.699 lowers β by up to 0.01 more.
    beta, gamma = swedish_pines.estimates(edge, 50)
    assert beta == pytest.approx(swedish_pines.PAPER[edge][0], abs=0.015)
    assert gamma == pytest.approx(swedish_pines.PAPER[edge][1], abs=0.005)
