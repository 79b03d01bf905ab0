"""The Poisson process."""

from typing import Any

from spjax.models.capabilities import HasConditionalIntensity, HasIntensity, HasSimulator, Simulator


class Poisson(HasIntensity, HasConditionalIntensity, HasSimulator):
    """The Poisson process: independent points, whose intensity at u is λ(u) = exp(trend(u)).

    The count in a region is Poisson, with mean ∫ λ(u) du. With a formula as the trend, it is
    Poisson regression without the need to count points in cells.

    Args:
        trend: The log intensity: a formula such as `"elev + x"`, a `Formula` with coefficients, or
            a module of one site. A number is a constant intensity, not its log.
        reference: For numeric marks, a sample of the distribution that the intensity is relative
            to. A fit that reads such marks takes the data's own by default.

    Example:
        >>> scattered = sp.simulate(key, sp.Poisson(2.0), window)  # 200 points on average
        >>> fit = sp.fit(sp.Poisson("elev"), trees, covariates={"elev": elev})
        >>> list(fit.params)
        ['Intercept', 'elev']
    """

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.poisson()
