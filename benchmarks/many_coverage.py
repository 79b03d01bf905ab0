"""The size and power of `compare_groups`, and the coverage of multitype fits.

python -m benchmarks.many_coverage [groups] [geyer] [strength]
"""

import itertools
import sys

import jax
import numpy as np

import spjax as sp
from benchmarks.harness import run_each

WINDOW = sp.Window.rectangle(0, 10, 0, 10)
R = [0.5, 1.0, 1.5]


def study(rng, difference=0.0, subjects=5):
    """Two groups, with 1 to 6 images a subject and 10 to 150 points a type.

    A share of the b lie beside an a. It differs between subjects, and a little between images.
    """
    patterns = []
    design = []
    for case in range(2 * subjects):
        group = case // subjects
        share = 0.3 + difference * group + rng.normal(0, 0.1)
        for _ in range(rng.integers(1, 7)):
            a, b = (rng.uniform(0, 10, (int(10 * 15 ** rng.random()), 2)) for _ in range(2))
            # The pull on K falls with the number of a, so the same ten draw in every image.
            (near,) = np.nonzero(rng.random(len(b)) < share + rng.normal(0, 0.05))
            b[near] = (
                a[rng.integers(10, size=len(near))] + rng.normal(0, 0.3, (len(near), 2))
            ) % 10
            patterns.append(sp.PointPattern(np.r_[a, b], WINDOW, ["a"] * len(a) + ["b"] * len(b)))
            design.append({"group": group, "case": case})
    return sp.Patterns(patterns, design)


def rejections(n, difference=0.0, subjects=5):
    """Of `n` studies, those that reject at 5% for b with b; by the unit of the test."""
    rng = np.random.default_rng(0)
    found = {"subjects": 0, "images": 0}
    for _ in range(n):
        images = study(rng, difference, subjects)
        for name, subject in zip(found, ("case", None), strict=True):
            table = sp.compare_groups(images, R, "group", subject=subject)
            found[name] += int(table["p_value"][3] < 0.05)
    return found


def when_rare(n, rare):
    """Of `n` studies of uniform points, those that reject; one group has 100 b and one `rare`."""
    rng = np.random.default_rng(0)
    design = {"group": np.arange(12) // 6}
    found = 0
    for _ in range(n):
        sizes = np.where(design["group"], rare, 100)
        images = [sp.PointPattern(rng.uniform(0, 10, (k, 2)), WINDOW, ["b"] * k) for k in sizes]
        found += sp.compare_groups(sp.Patterns(images, design), R, "group")["p_value"][0] < 0.05
    return int(found)


def groups():
    print({rare: f"{when_rare(500, rare) / 500:.1%}" for rare in (100, 10, 5)}, flush=True)
    for n, difference, subjects in ((600, 0, 5), (400, 0, 3), (100, 0.2, 5), (100, 0.4, 5)):
        rates = {k: f"{v / n:.1%}" for k, v in rejections(n, difference, subjects).items()}
        print(f"{subjects} subjects a group, difference {difference}: {rates}", flush=True)


def geyer(n=100, types="abcdefgh"):
    """Eight types of about 100 points each, in which four pairs interact."""
    gamma = dict.fromkeys(itertools.combinations_with_replacement(types, 2), 1.0)
    gamma |= {("a", "a"): 0.6, ("b", "b"): 1.3, ("a", "c"): 1.3, ("d", "e"): 0.7}
    truth = np.array(list(gamma.values()))
    model = sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.3, 2))
    window = sp.Window.rectangle(0, 20, 0, 10)
    patterns = sp.simulate(
        jax.random.key(0), sp.Gibbs(0.6, sp.MultitypeGeyer(0.3, 2, gamma)), window, n
    )
    tables = [sp.fit(model, own).interactions() for own in patterns]
    covered = np.array([(own["low"] <= truth) & (truth <= own["high"]) for own in tables])
    print(f"coverage {covered.mean():.1%}; of the four, {covered[:, truth != 1].mean():.1%}")
    chosen = [set(sp.lasso_path(model, own).selected) for own in patterns[: n // 4]]
    real = {pair for pair, own in gamma.items() if own != 1}
    right, wrong = np.mean([(len(own & real), len(own - real)) for own in chosen], axis=0)
    print(f"the lasso keeps {right:.1f} of the 4, and {wrong:.1f} of the other 32")


def strength(n=100):
    """Twelve subjects, each with its own gamma and two images; the stage adds 0.45 to its log."""
    rng = np.random.default_rng(0)
    model = sp.Gibbs("1", sp.Strauss(0.4), strength="stage + (1 | case)")
    stage = np.arange(12) // 6
    design = {"stage": np.repeat(stage, 2), "case": np.repeat(np.arange(12), 2)}
    # Subjects take their patterns from a stock at 13 log factors, 0.15 apart.
    logs = -1.95 + 0.15 * np.arange(13)
    stock = [
        sp.simulate(
            jax.random.key(k), sp.Gibbs(2.0, sp.Strauss(0.4, gamma=np.exp(own))), WINDOW, 2 * n
        )
        for k, own in enumerate(logs)
    ]
    truth = {"gamma": np.exp(logs[4]), "strength:stage": 0.45, "sd[strength:case]": 0.15 * 2**0.5}
    covered = []
    for _ in range(n):
        places = rng.binomial(8, 0.5, 12) + 3 * stage
        patterns = [stock[k][j] for k in places for j in rng.choice(2 * n, 2, replace=False)]
        limits = sp.fit(model, sp.Patterns(patterns, design)).confint()
        covered.append([limits[k][0] <= own <= limits[k][1] for k, own in truth.items()])
    print(dict(zip(truth, np.mean(covered, axis=0).tolist(), strict=True)))


if __name__ == "__main__":
    run_each("benchmarks.many_coverage", [groups, geyer, strength], sys.argv[1:])
