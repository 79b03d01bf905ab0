"""A multitype fit's interaction matrix, and a lasso's path through it."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.group_tests import q_values
from spjax.errors import InputError, warn
from spjax.results.latent import WithLatentTerms

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class WithInteractions(WithLatentTerms):
    """The methods of a `Fit` that lay out its factors by pair of types."""

    def interactions(self, level: float = 0.95) -> "pd.DataFrame":
        """The factor between each pair of types, as a table.

        Args:
            level: the intervals' confidence level.

        Returns:
            A DataFrame with a row for each pair: `from`, `to`, `gamma`, its limits `low` and
            `high`, the `p_value` that it is 1, and the `q_value`, which controls the false
            discovery rate. A pair that is never close has a gamma of 0 and no test.

        Example:
            >>> both = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.4)), species)
            >>> both.interactions()[["from", "to"]].iloc[1].tolist()
            ['ash', 'oak']
        """
        import pandas as pd
        from scipy.special import stdtr

        report = self._report
        interaction = self.model.point_interaction
        parts: Any = [own for own in getattr(interaction, "parts", ()) if getattr(own, "pairs", ())]
        if len(parts) != 1:
            raise InputError("This needs one multitype interaction, such as sp.MultitypeGeyer.")
        if self.model.has_strength:
            warn(
                "These are the factors where every term of strength is zero, as in the first "
                "group. For another, add its coefficients, in fit.params, to log gamma."
            )
        place = {re.sub(r"^[^[]*(?=gamma\[)", "", name): k for k, name in enumerate(report.names)}
        entries = [place[name] for name in parts[0].labels_of("gamma")]
        gamma = np.where(report.vague, np.nan, report.value)[self._row, entries]
        low, high = (own[entries] for own in report.interval(level, self._row))
        z = (report.linear / report.linear_stderr)[self._row, entries]
        p_value = 2 * stdtr(np.minimum(report.dof[self._row, entries], 1e9), -np.abs(z))
        table = pd.DataFrame(parts[0].pairs, columns=pd.Index(["from", "to"]))
        return table.assign(
            gamma=gamma, low=low, high=high, p_value=p_value, q_value=q_values(p_value)
        )

    def plot_interactions(self) -> "Figure":
        """A heat map of log gamma. Red pairs attract, and a dot marks a `q_value` under 0.05.

        Returns:
            A Matplotlib figure. A pair that is never close, or has no factor, is grey.

        Example:
            >>> both = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.4)), species)
            >>> figure = both.plot_interactions()
        """
        from spjax.plot.matrices import heat_map

        table = self.interactions()
        types = sorted({*table["from"], *table["to"]})
        logs = as_matrix(table, types, np.log(table["gamma"].where(table["gamma"] > 0)))
        marked = as_matrix(table, types, table["q_value"]) < 0.05
        return heat_map(logs[None], types, "log γ", marked=marked[None])


def as_matrix(table: Any, types: list[str], values: Any) -> Float[np.ndarray, "types types"]:
    """A symmetric matrix from a table's columns `from` and `to`."""
    a, b = (np.array(list(map(types.index, table[end]))) for end in ("from", "to"))
    matrix = np.full((len(types),) * 2, np.nan)
    matrix[a, b] = matrix[b, a] = values
    return matrix


@dataclass(frozen=True, eq=False)
class LassoPath:
    """What `sp.lasso_path` returns.

    Attributes:
        strengths: the penalty's, from the strongest down.
        params: by name, an array with the estimate at each strength. A pair that is left out has a
            gamma of exactly 1.
        held_out: at each strength, the log pseudolikelihood of blocks that the fit did not see.
        error: the standard error of its difference from the highest.
        strength: the strongest whose `held_out` is within one such error of the highest.
        best: the `Fit` there. Its estimates are shrunk, and have no standard errors.
        selected: the pairs of types that it keeps.

    Example:
        >>> path = sp.lasso_path(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.3)), species)
        >>> path.selected  # the two species are independent
        []
    """

    strengths: Float[np.ndarray, " n"] = field(repr=False)
    params: dict[str, Float[np.ndarray, " n"]] = field(repr=False)
    held_out: Float[np.ndarray, " n"] = field(repr=False)
    error: Float[np.ndarray, " n"] = field(repr=False)
    strength: float
    best: Any = field(repr=False)
    selected: list[tuple[str, str]]

    def plot(self) -> "Figure":
        """Each pair's log gamma along the path, and the held-out score.

        Returns:
            A Matplotlib figure.

        Example:
            >>> path = sp.lasso_path(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.3)), species)
            >>> figure = path.plot()
        """
        from spjax.plot.matrices import path_figure

        logs = np.log([own for name, own in self.params.items() if name.startswith("gamma[")])
        return path_figure(self.strengths, logs, self.held_out, self.error, self.strength)
