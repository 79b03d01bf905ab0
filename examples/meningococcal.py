"""Meningococcal disease in Germany: a Hawkes fit, from the raw files to a forecast map.

    python examples/meningococcal.py FOLDER

FOLDER holds meningococcal.csv and districts.geojson. The cases were typed by the German Reference
Centre for Meningococci, and the model is that of Meyer, Elias and Höhle (2012). It needs the geo
extra.
"""

import sys
import warnings
from pathlib import Path

import geopandas
import jax
import numpy as np
import pandas as pd

import spjax as sp

AGES = ["[0,3)", "[3,19)", "[19,Inf)"]
INFECTIOUS_DAYS = 30
MODEL = sp.Hawkes(
    "offset(log(people)) + I(month / 365 - 3.5) + season(month, 365)",
    space=sp.GaussianSpread(cutoff=200),
    time=sp.ConstantDelay(INFECTIOUS_DAYS),
    productivity="marks + agegrp",
    offspring="same",
)
# surveillance's stored twinstim fit: each estimate and its standard error.
TWINSTIM = {
    "endemic intercept": (-20.529, 0.047),
    "trend": (-0.0457, 0.0221),
    "sine": (0.2173, 0.0647),
    "cosine": (0.3181, 0.0638),
    "epidemic intercept": (-12.517, 0.323),
    "type C": (-0.908, 0.267),
    "age [3,19)": (0.706, 0.327),
    "age [19,Inf)": (-0.241, 0.461),
    "log sigma": (2.768, 0.082),
}


def read(folder):
    """The cases with a known age group, and the covariates."""
    districts = Path(folder) / "districts.geojson"
    cases = sp.read_points(
        Path(folder) / "meningococcal.csv",
        districts,
        types="type",
        where={"agegrp": AGES},
        time="time",
        period=(0, 2557),
    )
    months = pd.date_range("2002-01-01", "2009-12-01", freq="MS")
    starts = (months - months[0]).days
    people = population(districts, cases)
    return cases, {"people": people, "month": sp.TimeSeries(starts, starts)}


def population(districts, cases):
    """The density of people, as twinstim has it, in spite of the simplified outlines.

    Those lose 1% of the people, and put nine cases in the wrong district. So each district keeps
    its official population, and each case takes the official density of its recorded district.
    """
    table = geopandas.read_file(districts)
    table["people"] = table["popdensity"] * table["area"] / table.geometry.area
    official = table["popdensity"].set_axis(table["tile"].astype(int))
    spots = cases.to_geopandas()
    spots["people"] = official[spots["tile"].astype(int)].to_numpy()
    spots["geometry"] = spots.buffer(0.001, quad_segs=1)  # a metre; the first region counts
    both = [own[["people", "geometry"]] for own in (spots.to_crs(table.crs), table)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* Where regions overlap", sp.FitWarning)
        return sp.read_regions(pd.concat(both), "people")


def analyse(cases, covariates):
    with warnings.catch_warnings():  # some cases share a postcode, which the summary repeats
        warnings.filterwarnings("ignore", ".* at the very place of an earlier one", sp.FitWarning)
        return sp.fit(MODEL, cases, covariates=covariates)


def as_twinstim(fit):
    """Its kernels have a height of 1, and not a mass of 1."""
    params = fit.params
    mass = 2 * np.pi * params["sigma"] ** 2 * INFECTIOUS_DAYS
    values = [
        *list(params.values())[:4],
        np.log(params["branching"] / mass),
        params["branching:marks[T.C]"],
        params["branching:agegrp[T.[3,19)]"],
        params["branching:agegrp[T.[19,Inf)]"],
        np.log(params["sigma"]),
    ]
    return dict(zip(TWINSTIM, values, strict=True))


def main(folder, picture="meningococcal.png"):
    fit = analyse(*read(folder))
    print(fit.summary())
    print(f"{'':20}{'spjax':>10}{'twinstim':>10}{'gap / SE':>10}")
    for name, value in as_twinstim(fit).items():
        published, error = TWINSTIM[name]
        print(f"{name:20}{value:10.4f}{published:10.4f}{(value - published) / error:10.2f}")
    forecast = fit.forecast(jax.random.key(0), until=2557 + 90)
    print(forecast)
    forecast.plot().savefig(picture, dpi=130)
    print(f"Saved {picture}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
