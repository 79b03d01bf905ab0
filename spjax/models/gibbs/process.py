"""Gibbs processes."""

from spjax.errors import InputError
from spjax.models.capabilities import HasConditionalIntensity
from spjax.models.gibbs.interactions.base import Interaction


class Gibbs(HasConditionalIntensity):
    """Interacting points, with conditional intensity exp(trend(u)) × the interaction's factor.

    The conditional intensity is the intensity at u, given all the other points. A factor under 1
    near other points makes the pattern regular. The trend is the log of the *activity*, β, which is
    not the intensity: under inhibition there are fewer than β points in a unit of area.

    Args:
        trend: The log activity: a formula such as `"elev + x"`, a `Formula` with coefficients, or a
            module of one site. A number is a constant activity, not its log.
        interaction: How points affect each other, such as `sp.Strauss(r=0.5)`. It is required.
        reference: For numeric marks, a sample of the distribution that the intensity is relative
            to. A fit that reads such marks takes the data's own by default.

    Example:
        >>> regular = sp.simulate(key, sp.Gibbs(3.0, sp.Strauss(r=0.5, gamma=0.3)), window)
        >>> fit = sp.fit(sp.Gibbs("1", sp.Strauss(r=0.5)), regular)
        >>> list(fit.params)
        ['Intercept', 'gamma']
    """

    interaction: Interaction = None  # pyright: ignore[reportAssignmentType]

    def __check_init__(self) -> None:
        if not isinstance(self.interaction, Interaction):
            raise InputError(
                'Gibbs takes a trend and an interaction, as in sp.Gibbs("1", sp.Strauss(r=0.7)); '
                f"its interaction is {self.interaction!r}. With none, use sp.Poisson."
            )

    @property
    def title(self) -> str:
        return f"{self.interaction.title} process"
