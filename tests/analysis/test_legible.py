"""Plots with awkward labels and values, limits on types, and warnings beside threads."""

import threading
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spjax as sp
from spjax._jax.threads import in_threads
from spjax.errors import hushed, warn

WINDOW = sp.Window.rectangle(0, 10, 0, 10)
PRICES = ["$5_$10", "over $10"]


def labelled(labels, n=200):
    rng = np.random.default_rng(0)
    return sp.PointPattern(rng.uniform(0, 10, (n, 2)), WINDOW, np.resize(labels, n))


def drawn(figure):
    figure.canvas.draw()
    plt.close(figure)
    return figure


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spjax.FitWarning")
@pytest.mark.parametrize(
    "plot",
    [
        lambda pattern: sp.cross_k(pattern, [0.5, 1.0]).plot(),
        lambda pattern: sp.k_function(pattern, between=PRICES).plot(),
        lambda pattern: sp.relative_risk(pattern, PRICES[0], 2.0).plot(),
        lambda pattern: sp.fit(sp.Poisson("marks * x"), pattern).plot(),
        lambda pattern: sp.fit(
            sp.Gibbs("marks", sp.MultitypeStrauss(0.4)), pattern
        ).plot_interactions(),
    ],
)
def test_a_label_is_never_read_as_a_formula(plot):
    """Matplotlib's parser would raise at the first of these labels."""
    assert drawn(plot(labelled(PRICES))).axes


def test_many_long_labels_leave_room_for_the_data():
    pattern = labelled([f"{'a very long name ' * 9}{k}" for k in range(200)])
    key = drawn(pattern.plot()).axes[0].get_legend()
    assert key.texts[-1].get_text() == "and 140 more"
    ticks = drawn(sp.cross_k(pattern, [1.0]).plot()).axes[0].get_xticklabels()
    assert len({tick.get_text() for tick in ticks}) == len(ticks) < 100
    assert max(len(tick.get_text()) for tick in ticks) <= 40


def test_a_kernels_far_tail_does_not_set_the_scale_of_risk():
    pattern = labelled(["a", "b"])
    xy = np.vstack([pattern.xy, pattern.xy[:60] / 5])
    cornered = sp.PointPattern(xy, WINDOW, [*pattern.marks, *["c"] * 60])
    risk = sp.relative_risk(cornered, bandwidth=0.5)
    (panel,) = (axes for axes in drawn(risk.plot()).axes if axes.get_title() == "c")
    assert np.nanmin(risk.log_ratios["c"].values) < -50
    assert np.nanmax(risk.log_ratios["c"].values) > panel.collections[0].get_clim()[1] / 2.01


def test_an_identifier_taken_for_the_types_is_refused():
    with pytest.raises(sp.InputError, match=r"3,000 types.*not identifiers"):
        sp.relative_risk(labelled(np.arange(3000).astype(str), 3000), bandwidth=1.0)
    with pytest.raises(sp.InputError, match=r"3,000 types.*not identifiers"):
        sp.cross_k(labelled(np.arange(3000).astype(str), 3000), np.linspace(0.1, 1, 20))


def test_hushing_one_thread_leaves_the_others_their_warnings():
    filters = list(warnings.filters)
    with warnings.catch_warnings(record=True, action="always") as caught, hushed("doubt"):
        in_threads(warn, ["a doubt of the package's own threads", "and another doubt"])
        warn("a different matter")
        other = threading.Thread(target=warn, args=["a doubt of the user's thread"])
        other.start()
        other.join()
    assert [str(each.message) for each in caught] == [
        "a different matter",
        "a doubt of the user's thread",
    ]
    assert warnings.filters == filters


@pytest.mark.parametrize("many", [False, True])
def test_a_key_of_many_types_is_whole_and_leaves_room_for_the_map(many):
    pattern = labelled([f"NegControlProbe_{k:05}" for k in range(137)])
    figure = drawn((sp.Patterns([pattern, pattern]) if many else pattern).plot())
    key = (figure.legends[0] if many else figure.axes[0].get_legend()).get_window_extent()
    assert 0 <= key.x0 < key.x1 <= figure.bbox.x1
    assert key.y0 >= 0
    assert figure.axes[0].bbox.height / figure.dpi > 2.5


def test_long_labels_leave_room_for_a_heat_map():
    figure = drawn(sp.cross_k(labelled(["B", "CD8+ memory T cell " * 3]), [1.0]).plot())
    assert figure.axes[0].bbox.height / figure.dpi > 2
