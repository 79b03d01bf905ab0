"""The Poisson process."""

from typing import Any

from spjax.models.capabilities import HasConditionalIntensity, HasIntensity, HasSimulator, Simulator


class Poisson(HasIntensity, HasConditionalIntensity, HasSimulator):
    """Independent points, whose intensity at u is exp(trend(u))."""

    def simulate(self, simulator: Simulator) -> Any:
        return simulator.poisson()
