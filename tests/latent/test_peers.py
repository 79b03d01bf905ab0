"""Against lme4 and mgcv, on the counts in tests/reference/latent.json."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spjax as sp
from tests.latent.cases import with_counts
from tests.support import reference

PEERS = reference("latent")


@pytest.mark.parametrize("trend", PEERS["lme4"])
def test_random_effects_agree_with_lme4(trend):
    images = pd.DataFrame(PEERS["images"])
    theirs = PEERS["lme4"][trend]
    design = images.drop(columns="n").to_dict("records")
    fit = sp.fit(sp.Poisson(trend), with_counts(images.n), covariates=design)
    fixed = len(theirs["fixed"])
    values = list(fit.params.values())
    assert_allclose(values[:fixed], theirs["fixed"], atol=2e-3)
    assert_allclose(sorted(values[fixed:]), theirs["variances"], atol=3e-3)
    assert_allclose(fit.random_effects["case"].estimate, theirs["case"], atol=5e-3)
    # Ours rest on REML and allow for the variances' errors, so they are a little larger.
    ratio = np.array(list(fit.stderr.values())[:fixed]) / theirs["stderr"]
    assert np.all((ratio > 0.99) & (ratio < 1.1))


def test_smooths_agree_with_mgcv():
    pixels = pd.DataFrame(PEERS["pixels"])
    centres = np.arange(20) + 0.5
    maps = {
        name: sp.Raster(pixels[name].to_numpy().reshape(20, 20), x=centres, y=centres)
        for name in "ab"
    }
    xy = np.c_[np.tile(centres, 20), np.repeat(centres, 20)].repeat(pixels.n, axis=0)
    pattern = sp.PointPattern(xy, sp.Window.rectangle(0, 20, 0, 20))
    fit = sp.fit(sp.Poisson("s(a) + s(b, cyclic=360)"), pattern, covariates=maps)
    theirs = PEERS["mgcv"]
    band = fit.predict_interval()
    assert_allclose(list(fit.edf.values()), theirs["edf"], atol=0.03)
    assert_allclose(np.log(band.value.values).ravel(), theirs["log"], atol=0.01)
    assert_allclose((band.stderr.values / band.value.values).ravel(), theirs["stderr"], rtol=0.1)


def test_the_rain_forests_smooths_agree_with_mgcv(bei):
    fit = sp.fit(sp.Poisson("s(elev) + s(grad)"), bei.pattern, covariates=bei.covariates)
    assert fit.edf == pytest.approx({"s(elev)": 6.02, "s(grad)": 6.02}, abs=0.01)
