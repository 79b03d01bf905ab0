"""One small fit by each route, and what a release gave for it.

    python tests/api/routes.py tests/api/estimates/RELEASE.json

Run it once, with that release's checkout on PYTHONPATH. The patterns come from NumPy's legacy
generator, whose streams never change, so they are the same beside every release.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import spjax as sp

SIDE, PERIOD = 10, 100
WINDOW = sp.Window.rectangle(0, SIDE, 0, SIDE)
CENTRES = (np.arange(40) + 0.5) * SIDE / 40
ELEV = sp.Raster(np.add.outer(np.sin(CENTRES / 2), CENTRES / 5), x=CENTRES, y=CENTRES)
COVARIATES = {"elev": ELEV}


class Route(NamedTuple):
    """The arguments of one `sp.fit`."""

    model: object
    data: object
    method: object = None
    covariates: object = None

    def fit(self):
        return sp.fit(self.model, self.data, self.method, covariates=self.covariates)


def thinned(rng, greatest, intensity):
    """A Poisson pattern's coordinates, by Lewis and Shedler's thinning."""
    xy = rng.uniform(0, SIDE, (rng.poisson(greatest * SIDE**2), 2))
    return xy[rng.uniform(0, greatest, len(xy)) < intensity(*xy.T)]


def sloping():
    xy = thinned(np.random.RandomState(1), 7, lambda x, y: np.exp(0.6 * ELEV(x, y)))
    return sp.PointPattern(xy, WINDOW)


def humped():
    xy = thinned(np.random.RandomState(2), 9, lambda x, y: 3 * np.exp(np.sin(3 * ELEV(x, y))))
    return sp.PointPattern(xy, WINDOW)


def inhibited(rng, proposals, reach, chance):
    """Points placed in turn. Each that is within `reach` of k others is kept with `chance` ** k."""
    kept = proposals[:1]
    for point in proposals[1:]:
        close = np.hypot(*(kept - point)[:, :2].T) < reach[0]
        close &= np.all(np.abs(kept - point)[:, 2:] < reach[1:], axis=1)
        if rng.uniform() < chance ** close.sum():
            kept = np.vstack([kept, point])
    return kept


def regular(types=""):
    rng = np.random.RandomState(3)
    xy = inhibited(rng, rng.uniform(0, SIDE, (700 if types else 350, 2)), [0.4], 0.4)
    return sp.PointPattern(xy, WINDOW, rng.choice(list(types), len(xy)) if types else None)


def clustered():
    rng = np.random.RandomState(4)
    parents = rng.uniform(-2, SIDE + 2, (80, 2))
    xy = rng.normal(np.repeat(parents, rng.poisson(8, len(parents)), axis=0), 0.25)
    return sp.PointPattern(xy[np.all((xy > 0) & (xy < SIDE), axis=1)], WINDOW)


def patchy():
    """An LGCP's points, with an exponential covariance of variance 0.8 and scale 1.5."""
    rng, cells = np.random.RandomState(5), 20
    corners = np.argwhere(np.ones((cells, cells))) * SIDE / cells
    covariance = 0.8 * np.exp(-np.linalg.norm(corners[:, None] - corners, axis=-1) / 1.5)
    field = np.linalg.cholesky(covariance) @ rng.normal(size=cells**2)
    corners = np.repeat(corners, rng.poisson(4 * np.exp(field) * (SIDE / cells) ** 2), axis=0)
    return sp.PointPattern(corners + rng.uniform(0, SIDE / cells, corners.shape), WINDOW)


def images():
    """24 images, on 12 slides of 6 cases, and what is known of each."""
    rng = np.random.RandomState(6)
    of_case, of_slide = rng.normal(0, 0.6, 6), rng.normal(0, 0.3, 12)
    patterns, design = [], []
    for image in range(24):
        case, slide = image // 4, image // 2
        count = rng.poisson(80 * np.exp(of_case[case] + of_slide[slide]))
        patterns.append(sp.PointPattern(rng.uniform(0, SIDE, (count, 2)), WINDOW))
        design.append({"case": case, "slide": slide, "stage": "late" if case % 2 else "early"})
    return patterns, design


def grouped(formula):
    patterns, design = images()
    return Route(sp.Poisson(formula), patterns, covariates=design)


def presences(curved=False):
    rng = np.random.RandomState(7)
    seen = {"warmth": rng.normal(0.8, 0.7 if curved else 1, 300), "road": rng.normal(-0.3, 1, 300)}
    background = {"warmth": rng.normal(0, 1, 3000), "road": rng.normal(0, 1, 3000)}
    return sp.PresenceBackground(seen, background, bias="road")


def cases_and_controls():
    rng = np.random.RandomState(8)
    xy = rng.uniform(0, SIDE, (500, 2))
    is_ill = rng.uniform(size=500) < 1 / (1 + np.exp(1.5 - ELEV(*xy.T)))
    return sp.CaseControl(sp.PointPattern(xy, WINDOW, np.where(is_ill, "ill", "well")), "ill")


def in_time(events):
    events = events[np.all((events > 0) & (events < [SIDE, SIDE, PERIOD]), axis=1)]
    return sp.PointPattern(events[:, :2], WINDOW, times=events[:, 2], period=(0, PERIOD))


def uniform_events(rng, count):
    return rng.uniform(0, [SIDE, SIDE, PERIOD], (count, 3))


def self_exciting():
    rng = np.random.RandomState(9)
    generations = [uniform_events(rng, 250)]
    while len(generations[-1]):
        parents = np.repeat(generations[-1], rng.poisson(0.5, len(generations[-1])), axis=0)
        steps = np.c_[rng.normal(0, 0.2, (len(parents), 2)), rng.exponential(2, len(parents))]
        generations.append(parents + steps)
    return in_time(np.concatenate(generations))


def regular_in_time():
    rng = np.random.RandomState(10)
    return in_time(inhibited(rng, uniform_events(rng, 800), [0.7, 4.0], 0.4))


def outbreaks():
    rng = np.random.RandomState(11)
    parents = rng.uniform([-1, -1, -10], [SIDE + 1, SIDE + 1, PERIOD + 10], (140, 3))
    parents = np.repeat(parents, rng.poisson(6, len(parents)), axis=0)
    return in_time(rng.normal(parents, [0.25, 0.25, 2]))


def gently_regular():
    rng = np.random.RandomState(12)
    return sp.PointPattern(inhibited(rng, rng.uniform(0, SIDE, (380, 2)), [0.2], 0.35), WINDOW)


STRAUSS = sp.Gibbs("1", sp.Strauss(0.4))
DETERMINANTAL = sp.Determinantal("1", sp.Gaussian())
ROUTES = {
    "poisson": lambda: Route(sp.Poisson("elev + x"), sloping(), None, COVARIATES),
    "poisson-replicates": lambda: grouped("stage + x"),
    "poisson-logistic": lambda: Route(sp.Poisson("elev"), sloping(), sp.Logistic(), COVARIATES),
    "poisson-in-time": lambda: Route(sp.Poisson("x + t"), regular_in_time()),
    "strauss": lambda: Route(STRAUSS, regular()),
    "strauss-trend": lambda: Route(sp.Gibbs("elev", sp.Strauss(0.4)), regular(), None, COVARIATES),
    "strauss-logistic": lambda: Route(STRAUSS, regular(), sp.Logistic()),
    "geyer": lambda: Route(sp.Gibbs("1", sp.Geyer(0.4, 2)), clustered()),
    "area-interaction": lambda: Route(sp.Gibbs("1", sp.AreaInteraction(0.2)), regular()),
    "presence-background": lambda: Route(sp.Poisson("warmth + road"), presences()),
    "presence-smooth": lambda: Route(sp.Poisson("s(warmth) + road"), presences(curved=True)),
    "case-control": lambda: Route(sp.Poisson("elev"), cases_and_controls(), None, COVARIATES),
    "smooth": lambda: Route(sp.Poisson("x + s(elev)"), humped(), None, COVARIATES),
    "smooth-surface": lambda: Route(sp.Poisson("s(x, y)"), patchy()),
    "smooth-strauss": lambda: Route(
        sp.Gibbs("s(elev)", sp.Strauss(0.2)), humped(), None, COVARIATES
    ),
    "groups": lambda: grouped("stage + (1 | case)"),
    "nested-groups": lambda: grouped("stage + (1 | case) + (1 | slide)"),
    "formula-field": lambda: Route(sp.Poisson("x + field(x, y, k=196)"), patchy()),
    "lgcp-laplace": lambda: Route(sp.LGCP("x"), patchy(), sp.Laplace(grid=20)),
    "lgcp": lambda: Route(sp.LGCP("x"), patchy()),
    "types-poisson": lambda: Route(sp.Poisson("marks * x"), regular("abc")),
    "types-strauss": lambda: Route(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.4)), regular("abc")),
    "types-geyer": lambda: Route(sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.4, 2)), regular("abc")),
    "hawkes": lambda: Route(sp.Hawkes("1"), self_exciting()),
    "hawkes-trend": lambda: Route(sp.Hawkes("elev"), self_exciting(), None, COVARIATES),
    "space-time-strauss": lambda: Route(
        sp.Gibbs("1", sp.SpaceTimeStrauss(0.7, 4.0)), regular_in_time()
    ),
    "space-time-thomas": lambda: Route(sp.SpaceTimeThomas("1"), outbreaks()),
    "thomas": lambda: Route(sp.Thomas("x"), clustered()),
    "thomas-contrast": lambda: Route(sp.Thomas("1"), clustered(), sp.MinimumContrast()),
    "thomas-second-order": lambda: Route(sp.Thomas("1"), clustered(), sp.SecondOrderLikelihood()),
    "thomas-palm": lambda: Route(sp.Thomas("1"), clustered(), sp.PalmLikelihood()),
    "determinantal": lambda: Route(DETERMINANTAL, gently_regular()),
    "determinantal-spectral": lambda: Route(
        DETERMINANTAL, gently_regular(), sp.SpectralLikelihood()
    ),
}


def recorded(name):
    """Each parameter's estimate and standard error. An error that is absent is None."""
    fit = ROUTES[name]().fit()
    assert fit.converged, name
    errors = {key: float(error) for key, error in fit.stderr.items() if np.isfinite(error)}
    return {key: [float(value), errors.get(key)] for key, value in fit.params.items()}


if __name__ == "__main__":
    warnings.simplefilter("always")
    lines = [f" {json.dumps(name)}: {json.dumps(recorded(name))}" for name in ROUTES]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
