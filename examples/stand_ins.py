"""Write small simulated files on which the manual's worked analyses run.

python examples/stand_ins.py FOLDER

Then set SPJAX_EXAMPLES to that folder. The files have the names and columns of the real ones, and
none of their values, so nothing found in them is a finding about tissue, trees or disease.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd


def tissue(rng):
    """Three images from each of 12 donors. Beta cells dwindle, and T cells peak at onset."""
    side = 300
    beta_means = {"Non-diabetic": 40, "Onset": 20, "Long-duration": 3}
    t_cell_means = {"Non-diabetic": 10, "Onset": 30, "Long-duration": 15}
    tables = []
    for case, stage in enumerate(np.repeat(list(beta_means), 4), start=1):
        donor_effect = rng.lognormal(0, 0.4)
        islet_width = 25 * rng.lognormal(0, 0.15)
        for image in range(3):
            level = donor_effect * rng.lognormal(0, 0.3)
            centre = rng.uniform(100, 200, 2)
            in_islet = {"alpha": 30, "beta": level * beta_means[stage], "delta": 15}
            elsewhere = {"acinar": 250, "ductal": 80, "Tc": level * t_cell_means[stage]}
            for kind, mean in (in_islet | elsewhere).items():
                shape = (rng.poisson(mean), 2)
                if kind in in_islet:
                    xy = rng.normal(centre, islet_width, shape) % side
                else:
                    xy = rng.uniform(0, side, shape)
                labels = {"imageID": f"S{case}-{image}", "case": case, "stage": stage}
                place = {"x": xy[:, 0], "y": xy[:, 1]}
                tables.append(pd.DataFrame({**labels, "cellType": kind, **place}))
    return {"islets.csv.gz": pd.concat(tables)}


def forest(rng):
    """Eight species. Each has a gradient and small clumps, and the first two grow together."""
    sides = np.array([400, 640])
    places = []
    for _ in range(8):
        candidates = rng.uniform(0, sides, (1200, 2))
        share = candidates / sides
        gradient = np.where(rng.random(2) < 0.5, share, 1 - share).mean(axis=1)
        adults = candidates[rng.random(len(candidates)) < 0.2 + 0.8 * gradient]
        saplings = rng.normal(adults[:150], 1.5)
        places.append(np.vstack([adults, saplings]))
    companions = rng.normal(places[0][:100], 1.5)
    places[1] = np.vstack([places[1], companions])

    xy = np.vstack(places) % sides
    codes = [f"sp{number}" for number, own in enumerate(places, start=1) for _ in own]
    trees = pd.DataFrame({"treeID": np.arange(len(xy)) + 1, "sp": codes})
    trees["gx"] = xy[:, 0]
    trees["gy"] = xy[:, 1]
    trees["dbh"] = 10 + rng.lognormal(3, 1, len(xy))
    return {"trees.csv.gz": trees}


def sites(rng, count):
    """Random sites in a country that is colder to the south and wetter to the east."""
    east, north = rng.random((2, count))
    warmth = 0.7 * north + 0.3 * rng.random(count)
    columns = {
        "siteid": np.arange(count) + 1,
        "x": 300_000 * east,
        "y": 200_000 * north,
        "bcc": rng.uniform(0, 100, count),
        "calc": rng.integers(0, 2, count),
        "ccc": rng.uniform(0, 100, count),
        "ddeg": 500 + 3500 * warmth,
        "nutri": rng.uniform(0, 45, count),
        "pday": rng.uniform(20, 55, count),
        "precyy": 800 + 800 * east + rng.uniform(0, 400, count),
        "sfroyy": rng.uniform(0, 20, count),
        "slope": rng.uniform(0, 500, count),
        "sradyy": rng.uniform(10_000, 23_000, count),
        "swb": rng.uniform(-200, 100, count),
        "tavecc": -13 + 12 * warmth + rng.uniform(0, 6, count),
        "topo": rng.uniform(-200, 200, count),
    }
    return pd.DataFrame(columns)


def suitability(table, best_warmth):
    """The chance of presence: highest at one warmth, and twice as high on calcareous rock."""
    warmth = np.exp(-0.5 * ((table["ddeg"] - best_warmth) / 500) ** 2)
    return 0.25 * warmth * (1 + table["calc"])


def species(rng):
    """Two species, one of warm places and one of cold."""
    survey = sites(rng, 1000)
    presences = []
    for code, best_warmth in {"swi01": 3000, "swi02": 1500}.items():
        visited = sites(rng, 2000)
        records = visited[rng.random(len(visited)) < suitability(visited, best_warmth)].copy()
        records.insert(1, "spid", code)
        presences.append(records)
        survey[code] = rng.binomial(1, suitability(survey, best_warmth))
    return {
        "presences.csv.gz": pd.concat(presences),
        "background.csv.gz": sites(rng, 2000),
        "survey.csv.gz": survey,
    }


def events(rng):
    """Seven years of cases in 16 square districts. Each case leads to 0.3 others, on average."""
    side = 100
    corners = side * np.indices((4, 4)).reshape(2, -1).T
    density = rng.lognormal(5, 0.7, len(corners))
    ring = side * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    features = [
        {
            "type": "Feature",
            "properties": {"tile": f"{k:05}", "popdensity": density[k], "area": side**2},
            "geometry": {"type": "Polygon", "coordinates": [(1000 + corner + ring).tolist()]},
        }
        for k, corner in enumerate(corners)
    ]
    home = rng.choice(len(corners), 400, p=density / density.sum())
    places = corners[home] + rng.uniform(0, side, (len(home), 2))
    generations = [np.c_[places, rng.uniform(0, 2557, len(home)), rng.integers(0, 2, len(home))]]
    while len(generations[-1]):
        parents = np.repeat(generations[-1], rng.poisson(0.3, len(generations[-1])), axis=0)
        count = len(parents)
        steps = np.c_[rng.normal(0, 10, (count, 2)), rng.uniform(0, 30, count), np.zeros(count)]
        children = parents + steps
        is_seen = ((children[:, :3] > 0) & (children[:, :3] < [4 * side, 4 * side, 2557])).all(1)
        generations.append(children[is_seen])
    x, y, time, strain = np.concatenate(generations).T
    columns = {
        "x": 1000 + x,
        "y": 1000 + y,
        "time": time,
        "type": np.where(strain, "C", "B"),
        "agegrp": rng.choice(["[0,3)", "[3,19)", "[19,Inf)"], len(x)),
        "tile": (4 * (x // side) + y // side).astype(int),
    }
    system = {"type": "name", "properties": {"name": "+proj=laea +lat_0=0 +lon_0=0 +units=km"}}
    districts = {"type": "FeatureCollection", "crs": system, "features": features}
    return {"meningococcal.csv": pd.DataFrame(columns), "districts.geojson": districts}


# Each takes a random generator, and returns its folder's tables by file name.
FOLDERS = {"tissue": tissue, "forest": forest, "species": species, "events": events}


def write(folder):
    """Write every stand-in under `folder`. It never replaces a file, which might be a real one."""
    tables = {}
    for name, simulate in FOLDERS.items():
        for file, table in simulate(np.random.default_rng(0)).items():
            tables[Path(folder) / name / file] = table
    for path in tables:
        if path.exists():
            raise FileExistsError(f"{path} exists. Name a new folder for the stand-ins.")
    for path, table in tables.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(table, dict):
            path.write_text(json.dumps(table))
        else:
            table.round(2).to_csv(path, index=False)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Usage: python examples/stand_ins.py FOLDER")
    try:
        write(sys.argv[1])
    except FileExistsError as error:
        sys.exit(str(error))
