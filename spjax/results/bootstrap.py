"""The estimates from a parametric bootstrap."""

from statistics import NormalDist
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import InputError, check_choice, check_level
from spjax.results.summary import Summary, figure, page

Refitted = dict[str, Float[np.ndarray, " n"]]


class Bootstrap:
    """Estimates from patterns simulated from a fit, as `sp.bootstrap` returns them.

    Attributes:
        params: the fit's own estimates, with any profiled radius or estimated hard core.
        draws: by name, each refit's estimate. It is NaN where the refit did not converge, and for
            the width of clusters where it found none.
        stderr: the standard deviation of the finite draws, or NaN if there are under two.
        bias: the mean of the finite draws less the estimate, or NaN if there are under two.
        converged: one flag for each refit.
        notes: the reasons to doubt the result. Each was given as a `FitWarning`.

    Example:
        >>> sp.bootstrap(key, fit, 20).draws["elev"].shape
        (20,)
    """

    def __init__(
        self,
        title: str,
        params: dict[str, float],
        draws: Refitted,
        converged: Bool[np.ndarray, " n"],
    ) -> None:
        self._title = title
        self.params = params
        self.converged = converged
        n = len(converged)
        self.draws = {name: np.where(converged, draws[name], np.nan) for name in params}
        self._finite = {name: d[np.isfinite(d)] for name, d in self.draws.items()}
        if all(len(values) < 2 for values in self._finite.values()):
            raise InputError(
                "Under two refits gave finite estimates. The fit's own notes may say why. If a "
                "factor's baseline has no points, choose another, as in C(soil, base='sand'), or "
                "write 0 + soil. Otherwise simplify the model, or raise n."
            )
        # A level with no points is at minus infinity in every refit, and must not cost the rest.
        self._finite = {
            name: values if len(values) > 1 else np.full(2, np.nan)
            for name, values in self._finite.items()
        }
        self.stderr = {name: float(d.std(ddof=1)) for name, d in self._finite.items()}
        self.bias = {name: float(d.mean()) - params[name] for name, d in self._finite.items()}
        notes = [f"{n - converged.sum():,} of {n:,} refits failed, and are left out."] * (
            not converged.all()
        )
        self.notes = tuple(notes) + tuple(
            f"{infinite:,} of {n:,} refits put {name} at infinity. Percentile intervals count "
            "them; the standard error and the bias do not."
            for name, values in self.draws.items()
            if (infinite := np.isinf(values).sum())
        )
        for name, values in self.draws.items():
            absent = np.isnan(values[converged]).sum()
            if absent:
                self.notes += (
                    f"{absent:,} of {n:,} refits say nothing of {name}, and are left out.",
                )

    def confint(
        self, level: float = 0.95, kind: Literal["percentile", "normal"] = "percentile"
    ) -> dict[str, tuple[float, float]]:
        """Bootstrap confidence intervals.

        Args:
            level: the confidence level.
            kind: `"percentile"` for quantiles of the draws, or `"normal"` for the estimate ± z
                standard errors.

        Returns:
            The lower and upper limits, by name.

        Example:
            >>> low, high = sp.bootstrap(key, fit, 20).confint(0.9, "normal")["elev"]
            >>> low > 0
            True
        """
        check_choice("kind of interval", kind, ("percentile", "normal"))
        tail = (1 - check_level(level)) / 2
        limits = {}
        for name, values in self.draws.items():
            half = -NormalDist().inv_cdf(tail) * self.stderr[name]
            known = values[~np.isnan(values)]
            ends = np.full(2, np.nan)
            if len(known):
                ends = np.quantile(known, [tail, 1 - tail], method="inverted_cdf")
            normal = self.params[name] - half, self.params[name] + half
            limits[name] = normal if kind == "normal" else tuple(ends.tolist())
        return limits

    def summary(self, level: float = 0.95) -> Summary:
        """Bias and standard error, each with its Monte Carlo error, and percentile intervals.

        Args:
            level: the intervals' confidence level.

        Returns:
            A table, as text.

        Example:
            >>> "parametric bootstrap" in sp.bootstrap(key, fit, 20).summary()
            True
        """
        rows = []
        intervals = self.confint(level)
        for name, values in self._finite.items():
            root = np.sqrt(len(values))
            stderr = self.stderr[name]
            noise = ((values - values.mean()) ** 2).std() / root / (2 * stderr or 1)
            figures = self.params[name], self.bias[name], stderr / root, stderr, noise
            rows.append([name, *map(figure, (*figures, *intervals[name]))])
        ends = f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"
        facts = {"Refits": f"{len(self.converged):,}", "Converged": f"{self.converged.sum():,}"}
        body = [["", "coef", "bias", "± MC", "std err", "± MC", *ends], *rows]
        return page(f"{self._title}, parametric bootstrap", facts, body, self.notes)

    def __repr__(self) -> str:
        errors = ", ".join(f"{name}={value:.3g}" for name, value in self.stderr.items())
        return f"Bootstrap({len(self.converged):,} refits, standard errors {errors})"
