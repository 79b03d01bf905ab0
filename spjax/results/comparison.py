"""The result of a test."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Comparison:
    """A test. Under the hypothesis, `statistic` is about χ² with `df` degrees of freedom.

    Attributes:
        tested: the parameters that the hypothesis fixes.
        unadjusted: for a ratio test, twice the log ratio, before it is scaled into `statistic`.
        error: the Monte Carlo error of `statistic`.
        simulated: a bootstrap's statistics, among which `p_value` then ranks this one.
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
        """From a statistic that is Σ weight × χ²₁, by matching two moments (Satterthwaite)."""
        from scipy.special import chdtrc

        scale = float((weights**2).sum() / weights.sum())
        df = float(weights.sum()) / scale
        statistic = max(unadjusted, 0) / scale
        return cls(tuple(tested), statistic, df, float(chdtrc(df, statistic)), unadjusted)
