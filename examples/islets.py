"""Which cells of the pancreas move together or apart as type 1 diabetes advances?

python -m examples.islets islets.csv.gz

The cells were imaged and typed by Damond and others (2019), Cell Metabolism 29, 755-768. The table
is the one in the R package spicyR: a row for each cell, with `imageID`, `case`, `stage`,
`cellType`, `x` and `y`.
"""

import sys

import numpy as np

import spjax as sp

DISTANCES = np.arange(10, 51, 10)


def analyse(path):
    images = sp.read_patterns(path, "frame", by="imageID", types="cellType")
    pairs = sp.cross_k(images, DISTANCES)
    table = sp.compare_groups(images, DISTANCES, "stage", subject="case", reference="Non-diabetic")
    return pairs, table


if __name__ == "__main__":
    pairs, table = analyse(sys.argv[1])
    print(table.sort_values("p_value").head(10).round(3).to_string(index=False), end="\n\n")
    print(table[(table["from"] == "beta") & (table["to"] == "delta")].round(3).to_string())
    print("The long-duration donors have one beta cell among them, so that row has no test.")
    pairs.plot().savefig("islets.png", dpi=150)
