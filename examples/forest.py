"""Which species of a temperate forest grow together, and which apart?

python -m examples.forest trees.csv.gz

The trees are the census of the Smithsonian Conservation Biology Institute's ForestGEO plot (Bourg
and others 2013, Ecology 94, 2111-2112): a row for each, with `sp`, `gx` and `gy`, in metres.
"""

import sys

import pandas as pd

import spjax as sp

PLOT = sp.Window.rectangle(0, 400, 0, 640)
MODEL = sp.Gibbs("0 + marks", sp.MultitypeGeyer(r=2.0, saturation=4))


def read(path, species):
    """The commonest `species`."""
    commonest = pd.read_csv(path)["sp"].value_counts().index[:species].tolist()
    return sp.read_points(path, PLOT, x="gx", y="gy", types="sp", where={"sp": commonest})


def analyse(path, species=31):
    return sp.fit(MODEL, read(path, species))


if __name__ == "__main__":
    fit = analyse(sys.argv[1])
    table = fit.interactions()
    found = table[table["q_value"] < 0.05].sort_values("gamma")
    print(f"{len(found)} of {len(table)} pairs have a q-value under 0.05.")
    print("The trend is flat, so some of those share a habitat, and do not interact.")
    print(found.round(3).to_string(index=False, max_rows=20))
    fit.plot_interactions().savefig("forest.png", dpi=150)
