"""A multitype fit's factors, by pair of types."""

import re
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.group_tests import q_values
from spjax.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def interactions(fit: FittedModel, level: float) -> "pd.DataFrame":
    import pandas as pd
    from scipy.special import stdtr

    report, row = fit.report, fit.row
    parts = getattr(fit.model.point_interaction, "parts", ())
    multitype = [part for part in parts if getattr(part, "pairs", ())]
    if len(multitype) != 1:
        raise InputError("This needs one multitype interaction, such as sp.MultitypeGeyer.")
    if fit.model.has_strength:
        warn(
            "These are the factors where every term of strength is zero, as in the first "
            "group. For another, add its coefficients, in fit.params, to log gamma."
        )
    # A hybrid prefixes each name with its part's.
    entry = {re.sub(r"^[^[]*(?=gamma\[)", "", name): k for k, name in enumerate(report.names)}
    entries = [entry[name] for name in multitype[0].labels_of("gamma")]
    gamma = np.where(report.vague, np.nan, report.value)[row, entries]
    low, high = (limits[entries] for limits in report.interval(level, row))
    z = (report.linear / report.linear_stderr)[row, entries]
    p_value = 2 * stdtr(np.minimum(report.dof[row, entries], 1e9), -np.abs(z))
    table = pd.DataFrame(multitype[0].pairs, columns=pd.Index(["from", "to"]))
    return table.assign(gamma=gamma, low=low, high=high, p_value=p_value, q_value=q_values(p_value))


def plot_interactions(fit: FittedModel) -> "Figure":
    from spjax.plot.matrices import heat_map

    table = interactions(fit, 0.95)
    types = sorted({*table["from"], *table["to"]})
    logs = as_matrix(table, types, np.log(table["gamma"].where(table["gamma"] > 0)))
    marked = as_matrix(table, types, table["q_value"]) < 0.05
    return heat_map(logs[None], types, "log γ", marked=marked[None])


def as_matrix(
    table: "pd.DataFrame", types: list[str], values: ArrayLike
) -> Float[np.ndarray, "types types"]:
    """A symmetric matrix from a table's columns `from` and `to`."""
    a, b = (np.array(list(map(types.index, table[end]))) for end in ("from", "to"))
    matrix = np.full((len(types),) * 2, np.nan)
    matrix[a, b] = matrix[b, a] = values
    return matrix
