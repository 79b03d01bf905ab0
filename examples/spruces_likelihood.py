"""Norwegian spruces (Møller & Waagepetersen 2001, §7.5): maximum likelihood and path sampling.

The paper's estimates are those at which patterns simulated on a torus have the statistics that
the data have in the plane, with no pairs counted across the edges. That is the likelihood of
neither the torus nor the plane. `as_in_the_paper` solves its equation, from the periodic fit.
"""

import equinox as eqx
import jax
import numpy as np

import spjax as sp

RADII = 1.1 * np.arange(1, 5) - 1e-4
THINNEST, THICKEST = 0.16, 0.37
DIAMETERS = np.linspace(THINNEST, THICKEST, 505)[1::2]
# The 15 trees of exactly 0.23 m go in the third class.
CLASSES = " + ".join(
    f"I(marks > {cut - 1e-6:.7f})" for cut in np.linspace(THINNEST, THICKEST, 7)[1:-1]
)
MODELS = {
    "multiscale": sp.Gibbs("1", sp.Multiscale(RADII)),
    "Strauss": sp.Gibbs("1", sp.Strauss(RADII[-1])),
    "six classes": sp.Gibbs(CLASSES, sp.DiscOverlap(5.0), reference=DIAMETERS),
    "one activity": sp.Gibbs("1", sp.DiscOverlap(5.0), reference=DIAMETERS),
}
PAPER = {
    "multiscale": (-0.38, -3.69, -1.49, -0.71, -0.30),
    "Strauss": (-1.27, -0.44),
    "six classes": (-1.23, -0.34, 0.53, -0.40, -0.80, -0.67, -1.10),
    "one activity": (-0.33, -1.07),
}
KEY = jax.random.key(0)


def fitted(name, edge="periodic"):
    return sp.fit(MODELS[name], sp.datasets.load("spruces").pattern, sp.MonteCarloMLE(edge=edge))


def logs(model):
    """The trend's coefficients, then the log of each factor."""
    return np.r_[list(model.trend.params.values()), np.log(model.interaction.gamma)]


def printed(model):
    """The paper's activities are for each class, and for each metre of diameter."""
    values, size = logs(model), len(model.trend.params)
    per_metre = 0 if model.reference is None else np.log(THICKEST - THINNEST)
    return np.r_[np.cumsum(values[:size]) - per_metre, values[size:]]


def statistics(fit, model, draws=0):
    """The data's sufficient statistics in the plane; or those of a chain on the torus."""
    (pattern,) = fit.patterns
    with jax.enable_x64(True):
        chain = sp.chain(
            model, pattern.window, sp.BirthDeath(capacity=256), edge="periodic" if draws else "none"
        )
        state = chain.init(pattern)
        found = (
            eqx.filter_jit(chain.run)(KEY, state, draws)[1] if draws else chain.statistics(state)
        )
    return np.array([found[name] for name in fit.params])


def as_in_the_paper(fit, steps=4, draws=4000):
    model, size = fit.model, len(fit.model.trend.params)
    observed = statistics(fit, model)
    for _ in range(steps):
        sample = statistics(fit, model, draws)[:, 100:]
        new = logs(model) + np.linalg.solve(np.cov(sample), observed - sample.mean(axis=1))
        trend = sp.Formula(model.trend.text, dict(zip(model.trend.params, new[:size], strict=True)))
        gamma = np.exp(new[size:]).reshape(np.shape(model.interaction.gamma))
        model = sp.Gibbs(trend, model.interaction.replace(gamma=gamma), reference=model.reference)
    return model, logs(model) @ observed


def show(label, row):
    print(f"  {label:18}" + "".join(f"{value:7.2f}" for value in row), flush=True)


if __name__ == "__main__":
    fits, theirs = {name: fitted(name) for name in MODELS}, {}
    for name, fit in fits.items():
        print(name)
        theirs[name] = as_in_the_paper(fit)
        show("paper", PAPER[name])
        show("as in the paper", printed(theirs[name][0]))
        show("on the torus", printed(fit.model))
        show("in the plane", printed(fitted(name, "none").model))
    window = fits["Strauss"].patterns[0].window
    for small, large, paper in (
        ("Strauss", "multiscale", "68; 44"),
        ("one activity", "six classes", "-; 50"),
    ):
        (first, low), (second, high) = theirs[small], theirs[large]
        ratio = sp.log_constant_ratio(KEY, first, second, window, edge="periodic")
        test = sp.compare(
            fits[small], fits[large], bootstrap=99 if small == "Strauss" else None, key=KEY
        )
        print(f"{small} against {large}: the log ratio of constants; -2 log likelihood ratio")
        print(f"  paper            {paper}")
        print(
            f"  as in the paper  {ratio.value:.1f} ± {ratio.error:.1f}; "
            f"{2 * (high - low - ratio.value):.1f}"
        )
        print(f"  on the torus     {test.statistic:.1f} ± {test.error:.1f}, p = {test.p_value:.2f}")
        if (found := test.simulated) is not None:
            print(f"  its bootstrap    {np.nanmin(found):.2f} to {np.nanmax(found):.2f}")
