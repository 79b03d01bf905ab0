import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import spjax as sp
from spjax.diagnostics import kernel
from spjax.geometry.pairs import blocks, histogram
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    assert_mean,
    key,
    moved,
    reference,
    uniform,
)

SPATSTAT = reference("summaries")
CORRECTIONS = "translation", "isotropic", "border"
FUNCTIONS = (
    sp.k_function,
    sp.l_function,
    sp.pair_correlation,
    sp.f_function,
    sp.g_function,
    sp.j_function,
)


@pytest.mark.parametrize("name", SPATSTAT["curves"])
def test_against_spatstat(load, name):
    theirs, pattern = SPATSTAT["curves"][name], load(name).pattern
    window, r, near = pattern.window, theirs["r"], theirs["near"]
    ramp = (
        len(pattern) / window.area * (0.5 + (pattern.xy[:, 0] - window.lower[0]) / window.sides[0])
    )
    ours = {"gi_translation": sp.pair_correlation(pattern, r, intensity=ramp)}
    ours |= {f"K_{c}": sp.k_function(pattern, r, c) for c in CORRECTIONS}
    ours |= {f"Ki_{c}": sp.k_function(pattern, r, c, ramp) for c in CORRECTIONS}
    ours |= {f"g_{c}": sp.pair_correlation(pattern, r, c) for c in CORRECTIONS[:2]}
    ours |= {f"F_{c}": sp.f_function(pattern, near, c) for c in ("border", "km")}
    ours |= {f"G_{c}": sp.g_function(pattern, near, c) for c in ("border", "km")}
    for label, curve in ours.items():
        # On a polygon, spatstat's translation weights come from pixels.
        rtol = 0.02 if "translation" in label and not window.is_rectangle else 0.01
        np.testing.assert_allclose(curve.value, theirs[label], rtol, 1e-9, err_msg=label)
    for correction in ("uniform", "diggle"):
        found = sp.kernel_intensity(pattern, r[1], correction).at_points[:8]
        np.testing.assert_allclose(found, theirs[correction], rtol=0.01, err_msg=correction)


def test_types_and_bandwidths_against_spatstat(load):
    cells, theirs = load("amacrine").pattern, SPATSTAT["cross"]
    for correction in CORRECTIONS:
        found = sp.k_function(cells, theirs["r"], correction, between=("on", "off"))
        np.testing.assert_allclose(found.value, theirs[correction], rtol=0.01)
    found = sp.pair_correlation(cells, theirs["r"], between=("on", "off"))
    np.testing.assert_allclose(found.value, theirs["g"], rtol=0.01)
    chosen = sp.kernel_intensity(load("redwood").pattern).bandwidth
    assert chosen == pytest.approx(SPATSTAT["bandwidth"], rel=0.03)  # the steps of the two searches


def test_k_is_the_brute_force_sum_with_exact_geometry():
    pattern, r = uniform(HOLED, 60), [0.5, 1, 1.7, 2]
    xy, intensity = pattern.xy, 0.5 + pattern.xy[:, 0] / 10
    i, j = np.nonzero((cdist(xy, xy) <= 2) & ~np.eye(60, dtype=bool))
    terms = 1 / (intensity[i] * intensity[j] * HOLED.set_covariance(xy[i] - xy[j]))
    expected = [terms[cdist(xy, xy)[i, j] <= own].sum() for own in r]
    np.testing.assert_allclose(
        sp.k_function(pattern, r, intensity=intensity).value, expected, rtol=1e-3
    )


@pytest.mark.parametrize(
    "r",
    [np.linspace(0, 3, 31), np.linspace(0.1, 1.2, 40) ** 2, [0.1, 0.5, 2.0], [1.0]],
    ids=["even", "rooted", "few", "one"],
)
@pytest.mark.parametrize("correction", ["translation", "none"])
def test_the_compiled_sums_are_the_plain_ones(r, correction, monkeypatch):
    """With clusters, duplicates, ties at the radii, and an empty pattern."""
    patterns = list(sp.simulate(key(0), sp.Thomas(6.0, 0.1, 0.4), SQUARE, 70))
    patterns[1:3] = sp.PointPattern(patterns[1].xy.round(1), SQUARE), patterns[2].subset([])
    found = []
    for threshold in (0, np.inf):
        monkeypatch.setattr(histogram, "_COMPILED_ABOVE", threshold)
        with pytest.warns(sp.FitWarning, match="1 of 70 patterns have no pair"):
            found.append(sp.k_function(patterns, r, correction, lambda x, y: 1 + x).value)
    np.testing.assert_allclose(*found, rtol=1e-10)


def test_the_compiled_sums_by_type_are_those_of_brute_force(monkeypatch):
    pattern = sp.simulate(key(0), sp.Poisson(6.0), SQUARE, marks={"a": 0.2, "b": 0.5, "c": 0.3})
    r = np.linspace(0.5, 2, 4)
    monkeypatch.setattr(histogram, "_COMPILED_ABOVE", 0)
    monkeypatch.setattr(sp.Window, "pairs", None)
    is_type = 1.0 * (pattern.marks == np.array(["a", "b", "c"])[:, None])
    distinct = 1 - np.eye(len(pattern))
    close = cdist(pattern.xy, pattern.xy) <= r[:, None, None]
    wanted = 100 * (is_type @ (close * distinct) @ is_type.T) / (is_type @ distinct @ is_type.T)
    value = sp.cross_k(pattern, r, correction="none").value[0]
    np.testing.assert_allclose(value, np.moveaxis(wanted, 0, -1), rtol=1e-10)


def test_the_accelerators_kernel_agrees_and_lowers_for_cuda(monkeypatch, x64):
    points = np.random.default_rng(0).random((4, 4, 16))
    points[3] = points[3].round()
    points[:, 3] = 0
    arrays = (
        points,
        np.zeros(4, np.int32),
        np.int32([[0, 0], [0, 2], [1, 2]] + [[3, 3]] * 125),
        np.int32(3),
        np.full(2, 0.1),
        np.linspace(0.1, 0.8, 8),
    )
    on_cpu = blocks.bin_chunks(*map(jnp.asarray, arrays), (1, 2), False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def elsewhere(*arrays):
        return blocks.bin_chunks(*arrays, (1, 2), False)

    np.testing.assert_allclose(jax.jit(elsewhere)(*arrays), on_cpu)
    assert_lowers_for_cuda(elsewhere, *arrays)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_estimates_are_unbiased_on_a_polygon_with_a_hole(correction):
    model, r = (
        sp.Thomas(sp.Formula("x", {"Intercept": 0.5, "x": 0.1}), 3.0, 0.2),
        np.array([0.3, 0.6, 1.0]),
    )
    patterns, options = (
        sp.simulate(key(0), model, HOLED, 300),
        (correction, lambda x, y: np.exp(0.5 + 0.1 * x)),
    )
    assert_mean(sp.k_function(patterns, r, *options).value, model.k_function(r))
    assert_mean(
        sp.pair_correlation(patterns, r, *options, half_width=0.03).value, model.pair_correlation(r)
    )


@pytest.mark.parametrize(
    "window", [HOLED, sp.Window.box(0, 100), sp.Window.box(0, 4, 0, 5, 0, 6)], ids=repr
)
def test_poisson_patterns_give_the_theory(window):
    patterns, r = sp.simulate(key(0), sp.Poisson(2.0), window, 200), [0.2, 0.4]
    for curve in (
        sp.k_function(patterns, r),
        sp.f_function(patterns, r, "km", grid=round(3000 ** (1 / window.dimension))),
        sp.g_function(patterns, r),
    ):
        assert_mean(curve.value - curve.theory, 0)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_batch_is_its_patterns(function):
    patterns, r = (
        [uniform(SQUARE, 50), uniform(HOLED, 90, 1), uniform(SQUARE, 70, 2)],
        [0.1, 0.5, 0.9],
    )
    batch = function(patterns, r)
    np.testing.assert_allclose(batch.value, [function(p, r).value for p in patterns], atol=1e-9)
    assert len(batch.plot().axes[0].lines) == 4


@given(st.sampled_from(FUNCTIONS), st.floats(1e-3, 1e3), st.floats(-1e4, 1e4))
def test_units_and_origin(function, scale, shift):
    pattern = uniform(HOLED, 80)
    a, b = function(pattern), function(moved(pattern, scale, (scale * shift, 0)))
    power = {sp.k_function: 2, sp.l_function: 1}.get(function, 0)
    np.testing.assert_allclose(b.r, a.r * scale)
    np.testing.assert_allclose(b.value / scale**power, a.value, rtol=1e-4, atol=1e-6)


def test_kernel_intensity_keeps_the_count_and_ignores_units():
    pattern = sp.simulate(key(0), sp.Thomas(3.0, 0.2, 0.5), SQUARE)
    found, scaled = (
        sp.kernel_intensity(pattern),
        sp.kernel_intensity(moved(pattern, 1000, (5e5, 4e6))),
    )
    assert found.map.values.mean() * SQUARE.area == pytest.approx(len(pattern))
    assert scaled.bandwidth == pytest.approx(1000 * found.bandwidth)
    np.testing.assert_allclose(scaled.at_points * 1e6, found.at_points, rtol=1e-6)
    assert found.plot().axes
    inhomogeneous = sp.k_function(pattern, [1], intensity="kernel").value
    assert inhomogeneous == pytest.approx(
        sp.k_function(pattern, [1], intensity=found.at_points).value
    )


def test_leaving_one_out_by_the_lattice_and_by_pairs(monkeypatch):
    pattern = sp.simulate(key(0), sp.Thomas(3.0, 0.2, 0.5), SQUARE)
    terms = stats.norm.pdf(cdist(pattern.xy, pattern.xy), 0, 0.4) / (0.4 * np.sqrt(2 * np.pi))
    expected = terms.sum(axis=1) - terms[0, 0]
    np.testing.assert_allclose(
        sp.kernel_intensity(pattern, 0.4, "none").at_points, expected, rtol=1e-3
    )
    monkeypatch.setattr(kernel, "_EXACT_PAIRS", 0)
    np.testing.assert_allclose(
        sp.kernel_intensity(pattern, 0.4, "none").at_points, expected, rtol=5e-3
    )


def test_duplicates_do_not_shrink_the_bandwidth():
    pattern = sp.simulate(key(0), sp.Thomas(3.0, 0.2, 0.5), HOLED)
    with pytest.warns(sp.FitWarning, match="duplicated points.*toward zero"):
        twice = sp.kernel_intensity(pattern.subset(np.arange(2 * len(pattern)) // 2))
    assert twice.bandwidth == pytest.approx(sp.kernel_intensity(pattern).bandwidth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": [1, 0.5]}, "rise from zero"),
        ({"r": [-1, 1]}, "rise from zero"),
        ({"correction": "translate"}, "Did you mean 'translation'"),
        ({"intensity": [1, 2]}, "one value for each"),
        ({"intensity": lambda x, y: x - 5}, "missing, zero or infinite"),
        ({"between": ("a", "b")}, "Unknown type"),
        ({"renormalise": True}, "Pass one"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.k_function(uniform(SQUARE, 30), **options)


def test_directional_k_counts_the_pairs_in_its_sector():
    pattern = uniform(SQUARE, 150)
    offset = (pattern.xy - pattern.xy[:, None])[~np.eye(150, dtype=bool)]
    angle = np.degrees(np.arctan2(*offset.T[::-1]))
    weight = 100**2 / (150 * 149) / (10 - np.abs(offset)).prod(axis=1)
    chosen = (np.hypot(*offset.T) <= 1.5) & (angle >= -20) & (angle < 35)
    found = sp.k_function(pattern, [1.5], sector=(340, 395))
    assert found.value == pytest.approx(weight[chosen].sum())
    assert found.theory == pytest.approx(np.pi * 1.5**2 * 55 / 360)
    thirds = (sp.k_function(pattern, [1.5], sector=(k, k + 120)).value for k in (0, 120, 240))
    assert sum(thirds) == pytest.approx(sp.k_function(pattern, [1.5]).value)
    with pytest.raises(sp.InputError, match="isotropic"):
        sp.k_function(pattern, correction="isotropic", sector=(0, 30))


def test_directional_k_is_spatstats(bei):
    theirs = reference("predictions")["sector"]
    found = sp.k_function(bei.pattern, theirs["r"], sector=(20.5, 70.5))
    assert found.value == pytest.approx(theirs["value"], rel=1e-3)
