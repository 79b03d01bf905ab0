"""Whether the chains' draws can be trusted."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.numerics import mixing

R_HAT = 1.05  # Gelman and Rubin's statistic, past which chains are said to disagree
EFFECTIVE = 100  # draws; with fewer, a mean's Monte Carlo error passes a tenth of its sd
_COUNTS = "tiles", "parents"


class Diagnostics(NamedTuple):
    r_hat: dict[str, float]
    effective_size: dict[str, float]

    @classmethod
    def of(cls, draws: Mapping[str, Float[np.ndarray, "chains draws"]]) -> "Diagnostics":
        traces = np.stack(list(draws.values()), axis=-1)
        r_hat = dict(zip(draws, mixing.r_hat(traces).tolist(), strict=True))
        size = dict(zip(draws, mixing.effective_size(traces).tolist(), strict=True))
        for name, values in draws.items():
            if name not in _COUNTS and not np.ptp(values):  # it never moved
                r_hat[name] = np.inf
                size[name] = 1.0
        return cls(r_hat, size)

    @property
    def doubts(self) -> list[str]:
        doubts = []
        remedy = "Raise draws= and warmup=, or use firmer priors."
        worst = max(self.r_hat, key=self.r_hat.__getitem__)
        if self.r_hat[worst] >= R_HAT:
            doubts.append(
                f"R-hat is {self.r_hat[worst]:.2f} for {worst}, so the chains disagree. {remedy}"
            )
        least = min(self.r_hat, key=self.effective_size.__getitem__)
        size = self.effective_size[least]
        if size < EFFECTIVE:
            doubts.append(f"The effective sample size is only {size:.0f} for {least}. {remedy}")
        return doubts
