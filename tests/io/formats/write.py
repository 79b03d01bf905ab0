"""Write the current format's sample files. Those of earlier versions are never written again.

python -m tests.io.formats.write
"""

import json
from pathlib import Path

import numpy as np

import spjax as sp
from spjax.io.archive import VERSION
from tests.support import HOLED, inhibited, key, quietly, raster, uniform

FOLDER = Path(__file__).parent
COVARIATES = {
    "elev": raster(np.hypot, nx=8, ny=8, interpolation="linear"),
    "soil": raster(lambda x, y: x > 5, nx=4, ny=4, levels=["clay", "sand"]),
    "river": sp.distance_to([[(0, 0), (10, 4)]]),
}


def results():
    plain = inhibited(HOLED)
    typed = sp.PointPattern(plain.xy, HOLED, np.resize(["a", "b"], len(plain)))
    pairs = sp.Hybrid(sp.MultitypeStrauss(0.7), sp.Geyer(0.4, 2))
    clusters = sp.simulate(key(0), sp.Thomas(2.0, 0.2, 0.3), HOLED)
    yield (
        "poisson",
        sp.fit(sp.Poisson("bs(elev, df=4) + soil * log(river + 1)"), plain, covariates=COVARIATES),
    )
    yield "gibbs", sp.fit(sp.Gibbs("marks", pairs), typed, sp.Logistic(), key=key(1))
    yield "cox", sp.fit(sp.LGCP("x", sp.Matern()), [clusters, clusters], sp.QuasiLikelihood())
    yield (
        "likelihood",
        sp.fit(sp.Gibbs("1", sp.Strauss(0.7)), plain, sp.MonteCarloMLE(tolerance=0.2)),
    )
    options = {"draws": 16, "warmup": 16, "chains": 2, "grid": 4}
    yield "posterior", sp.posterior(key(0), sp.LGCP("x"), uniform(HOLED, 40), **options)


def figures(result):
    """What a user would compare, before saving and after loading."""
    found = [*result.params.values(), *result.stderr.values(), result.n, result.converged]
    return [
        *map(float, found),
        float(np.nansum(result.predict().values)),
        getattr(result, "loss", 0),
    ]


if __name__ == "__main__":
    with quietly():
        expected = {}
        for name, result in results():
            expected[f"{VERSION}-{name}.spjax"] = figures(result)
            result.save(FOLDER / f"{VERSION}-{name}.spjax")
    (FOLDER / f"{VERSION}.json").write_text(json.dumps(expected, indent=1))
