"""The examples of likelihoods inside other programs, at a small size."""

import numpy as np
import pytest

from examples import (
    amortised,
    hierarchical,
    learned_potential,
    learned_rasters,
    neural_habitat,
    power_study,
    ten_thousand_fits,
)


def test_a_neural_habitat_beats_the_log_linear_one(data_folder):
    assert neural_habitat.gains(folds=1, steps=300)[0] > 0


def test_a_learned_potential_has_the_known_ones_shape():
    found = learned_potential.learned(side=30, steps=500)
    gap = found - learned_potential.truth(learned_potential.DISTANCES)
    # The nearest ring holds about 25 pairs, so its log factor is known to about 0.2.
    assert np.abs(gap).max() < 4 * 0.2
    assert found[3] > found[0] + 0.5
    assert found[2] > min(found[4:6]) + 0.3 < found[7]


def test_a_hierarchical_model_finds_the_slopes_mean_and_spread():
    mean, spread, slopes = hierarchical.sample(plots=10, draws=200)
    assert abs(mean.mean() - slopes.mean()) < 2 * mean.std() < 0.8
    assert abs(spread.mean() - slopes.std(ddof=1)) < 2 * spread.std() < 0.6


def test_many_fits_in_one_call():
    table, covered, _ = ten_thousand_fits.study(64)
    assert table["converged"].all()
    assert covered > 0.95 - 4 * (0.95 * 0.05 / 64) ** 0.5


@pytest.mark.slow
def test_an_amortised_estimator_learns_from_the_patterns():
    network, contrast = amortised.errors(training=1000, testing=100, steps=1000)
    # Guessing the middle of the prior would miss by a quarter of its range, in the median.
    assert (network < (amortised.HIGH - amortised.LOW)[1:] / 4 / 1.5).all()
    assert (network < 1.5 * contrast).all()


@pytest.mark.slow
def test_a_likelihood_inside_numpyro_finds_the_slope():
    from examples import in_numpyro

    slope = in_numpyro.sample(draws=200)["slope"]
    assert abs(slope.mean() - in_numpyro.SLOPE) < 4 * slope.std() < 0.08


@pytest.mark.slow
def test_a_power_study_has_the_tests_size_and_a_rising_power():
    power, converged = power_study.main(1000)
    assert power[0] < 0.05 + 4 * (0.05 * 0.95 / 200) ** 0.5
    assert power[0] < power[1] < power[2] < power[4]
    assert (converged == 1).all()


@pytest.mark.slow
def test_a_network_learns_a_raster_for_each_image():
    # Far more than a flat map's nothing; and no map is expected to beat the true one.
    assert 0.5 < learned_rasters.share_gained(32, 200) < 1.1
