"""Coverage of 95% intervals under two estimates of a pseudolikelihood's innovation variance.

python -m benchmarks.innovation_coverage [CASE ...]

Both are J⁻¹ (J + A₂ + A₃) J⁻¹. In one, J is summed over the points, and in the other it is the
integrated information. Each is shown as it is, and with the fallback of a fit. A model of one type
is written as a multitype one, whose fit holds both matrices.
"""

import itertools
import sys
import warnings

import jax
import numpy as np

import spjax as sp
from spjax.geometry.observations import Observations
from spjax.inference.first_order import block_variance
from spjax.inference.first_order.many_types import fitting
from spjax.models.frames import model_frames
from spjax.numerics.linear import sandwich

FEW_PAIRS = 5


def one_type(interaction, activity, side):
    return interaction, {"a": activity}, side, 400


def rare_types(family, side, patterns):
    """Eight types, each 0.6 times as common as the last. Four pairs interact."""
    types = "abcdefgh"
    gamma = dict.fromkeys(itertools.combinations_with_replacement(types, 2), 1.0)
    gamma |= {("a", "a"): 0.6, ("b", "b"): 0.5, ("a", "c"): 0.7, ("d", "e"): 0.5}
    return family(gamma), {name: 2 * 0.6**k for k, name in enumerate(types)}, side, patterns


CASES = {
    "weak": one_type(sp.MultitypeStrauss(0.5, {("a", "a"): 0.8}), 2.0, 10),
    "strong": one_type(sp.MultitypeStrauss(0.7, {("a", "a"): 0.2}), 3.0, 10),
    "geyer": one_type(sp.MultitypeGeyer(0.5, 2, {("a", "a"): 1.3}), 0.7, 12),
    "rare": rare_types(lambda gamma: sp.MultitypeStrauss(0.4, gamma), 18, 150),
    "rare_small": rare_types(lambda gamma: sp.MultitypeStrauss(0.5, gamma), 10, 150),
    "rare_geyer": rare_types(lambda gamma: sp.MultitypeGeyer(0.3, 2, gamma), 18, 100),
}


def candidates(model, pattern):
    """The factors' logs, their statistics, and their variances under each candidate."""
    model, frames = model_frames(model, Observations.bind(pattern, None))
    problem = fitting.Problem(sp.Pseudolikelihood(), model, frames)
    table = problem.table()
    value, held, barred = fitting.start_of(problem, table)
    found = fitting.maximise(table, value, held, 100)
    summed, excess = fitting.innovation_variance(problem, table, found.value, barred)
    integrated = found.moments.information
    fixed = held[None]
    variances = {}
    by_blocks = None
    for name, slope in (("points", summed[None]), ("integral", integrated[None])):
        covariance, vague = sandwich(slope, excess[None], fixed)
        is_vague = np.diag(vague[0]) > 0
        variances[name] = np.where(is_vague, np.nan, np.diag(covariance[0]))
        has_failed = block_variance.has_failed(covariance, slope, fixed)[0]
        if has_failed and problem.blocks.count < block_variance.FEWEST_BLOCKS:
            covariance = block_variance.withheld(covariance, slope, fixed)
        elif has_failed:
            if by_blocks is None:
                inverse = sandwich(integrated[None], 0, fixed)[0][0]
                derivatives = table.by_block(found.value)
                by_blocks = block_variance.jackknife(derivatives, table.blocks, inverse)
            covariance = by_blocks[None]
        variances[f"{name}, with fallback"] = np.where(is_vague, np.nan, np.diag(covariance[0]))
        variances[f"{name} failed"] = np.full(table.size, has_failed)
    factors = ~problem.layout.in_trend
    variances = {name: values[factors] for name, values in variances.items()}
    return found.value[factors], table.total[factors], variances


def study(name):
    interaction, activities, side, count = CASES[name]
    types = list(activities)
    text = "0 + marks" if len(types) > 1 else "1"
    names = [f"marks[{own}]" for own in types] if len(types) > 1 else ["Intercept"]
    trend = sp.Formula(text, dict(zip(names, np.log(list(activities.values())), strict=True)))
    window = sp.Window.rectangle(0, side, 0, side)
    patterns = sp.simulate(jax.random.key(0), sp.Gibbs(trend, interaction), window, count)
    patterns = [own for own in patterns if len(set(own.marks)) == len(types)]
    logs, statistics, variances = zip(
        *(candidates(sp.Gibbs(text, interaction), own) for own in patterns), strict=True
    )
    errors = np.array(logs) - np.log(np.asarray(interaction.gamma))
    pairs = np.array(statistics) / 2
    print(f"{name}: {len(patterns)} patterns of {np.mean(list(map(len, patterns))):.0f} points")
    classes = {"many pairs": pairs >= FEW_PAIRS, "few pairs": (pairs > 0) & (pairs < FEW_PAIRS)}
    for candidate in variances[0]:
        variance = np.array([own[candidate] for own in variances])
        if candidate.endswith("failed"):
            print(f"  {candidate} in {variance.mean():.0%}", flush=True)
            continue
        has_error = variance > 0
        covers = errors**2 < 1.96**2 * variance
        cells = [
            f"{label}: {covers[chosen & has_error].mean():.1%} of {(chosen & has_error).sum()}, "
            f"median error {np.median(variance[chosen & has_error]) ** 0.5:.3f}, "
            f"{(chosen & ~has_error).sum()} with none"
            for label, chosen in classes.items()
            if chosen.any()
        ]
        print(f"  {candidate:24}", "; ".join(cells))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    jax.config.update("jax_enable_x64", True)
    for case in sys.argv[1:] or CASES:
        study(case)
