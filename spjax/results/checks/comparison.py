"""The result of a test."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Comparison:
    """A test. Under the hypothesis, `statistic` is about χ² with `df` degrees of freedom.

    Attributes:
        tested: the parameters that the hypothesis fixes.
        statistic: the Wald statistic, or the adjusted likelihood ratio statistic.
        df: its degrees of freedom, which the adjustment may make fractional.
        p_value: the chance of a statistic at least as large, under the hypothesis.
        unadjusted: for a ratio test, twice the log ratio, before it is scaled into `statistic`.
        error: the Monte Carlo error of `statistic`.
        simulated: a bootstrap's statistics, among which `p_value` then ranks this one.

    Example:
        >>> test = sp.wald(fit, "elev")
        >>> test.tested, test.df
        (('elev',), 1.0)
    """

    tested: tuple[str, ...]
    statistic: float
    df: float
    p_value: float
    unadjusted: float
    error: float = 0.0
    simulated: np.ndarray | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, tested: Sequence[str], unadjusted: float, weights: np.ndarray) -> "Comparison":
        """From a statistic that is Σ weight × χ²₁, by matching two moments (Satterthwaite).

        Args:
            tested: the parameters that the hypothesis fixes.
            unadjusted: the statistic's observed value.
            weights: the weight of each χ²₁ term. If all are 1, the test is the usual χ² test.

        Returns:
            The test, with (Σ weight)² / Σ weight² degrees of freedom.

        Example:
            >>> round(sp.Comparison.of(["elev"], 3.84, np.ones(1)).p_value, 2)
            0.05
        """
        from scipy.special import chdtrc

        scale = float((weights**2).sum() / weights.sum())
        df = round(float(weights.sum()) / scale, 12)
        statistic = max(unadjusted, 0) / scale
        return cls(tuple(tested), statistic, df, float(chdtrc(df, statistic)), unadjusted)
