"""Fits over a grid of irregular parameters."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from spjax.inference.profiling import objectives
from spjax.inference.report import Report
from spjax.results.fit import Fit, fitted_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Profile:
    """A fit at each combination of irregular parameters, as `sp.profile` returns them.

    Attributes:
        values: the values tried for each irregular parameter, in rising order.
        objective: the highest log (pseudo)likelihood, with one axis for each of those parameters.
            It is -inf where the points break a hard core, and NaN where a fit did not converge.
        error: the objective's Monte Carlo error, which is zero but for `sp.MonteCarloMLE`.
        params: the other estimates by name, in arrays of the same shape.
        best: the `Fit` where the objective is highest. Its `irregular` holds the chosen values.
        notes: the reasons to doubt the result. Each was given as a `FitWarning`.

    Example:
        >>> radii = [0.3, 0.4, 0.5, 0.6, 0.7]
        >>> profile = sp.profile(sp.Gibbs("1", sp.Strauss(0.5)), pines, {"r": radii})
        >>> profile.objective.shape, profile.best.irregular
        ((5,), {'r': 0.5})
    """

    def __init__(self, report: Report, chosen: dict[str, float], best: Fit) -> None:
        self.values = dict(fitted_model(best).request.profiled)
        shape = tuple(map(len, self.values.values()))
        self.objective: Float[np.ndarray, "..."] = objectives(report).reshape(shape)
        self.error = report.estimates.fits.loss_error.reshape(shape)
        self.params = dict(zip(report.names, report.value.T.reshape(-1, *shape), strict=True))
        self._chosen = chosen
        self.best = best
        self.notes = (*self._notes(), *best.notes)

    def _notes(self) -> Iterable[str]:
        for name, values in self.values.items():
            if len(values) > 1 and self._chosen[name] in values[[0, -1]]:
                yield (
                    f"The profile is highest at {name} = {self._chosen[name]:g}, an end of the "
                    "values tried. Try values beyond it."
                )
        used = fitted_model(self.best).report.estimates.fits.used[0]
        if used < self.best.n / 3:
            yield (
                f"Only {used:,} of {self.best.n:,} points are in the likelihood, as the largest "
                'value sets the border for all. Try smaller values, or edge="none".'
            )
        failed = np.isnan(self.objective).sum()
        if failed:
            yield f"{failed} of {self.objective.size} fits did not converge, and are passed over."

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """The objective against each parameter, at its highest over the others.

        Args:
            axes: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            A Matplotlib figure.

        Example:
            >>> radii = [0.3, 0.4, 0.5, 0.6, 0.7]
            >>> figure = sp.profile(sp.Gibbs("1", sp.Strauss(0.5)), pines, {"r": radii}).plot()
        """
        from spjax.plot.curves import profile_figure

        label = self.best.method.objective
        return profile_figure(self.values, self.objective, self._chosen, label, axes)

    def __repr__(self) -> str:
        chosen = ", ".join(f"{name}={value:.4g}" for name, value in self._chosen.items())
        return f"Profile({self.objective.size:,} fits, best at {chosen}: {self.best})"
