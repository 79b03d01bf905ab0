"""A Hawkes fit's summary lines, and the reasons to doubt it."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from spjax.errors import counted
from spjax.geometry.time.period import rounding_note
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.hawkes.history import whole_reach
from spjax.models.time.hawkes import Hawkes, reproduction

# A Hawkes fit to Poisson points seldom gains more log likelihood than this.
LEAST_GAIN = 9.0
NO_EXCITATION = (
    "The events excite each other no more than Poisson points often seem to, so the branching "
    "ratio and the kernels mean nothing."
)
_SHARED = (
    "If places are rounded, as to an address or a postcode, spread the events over that error with "
    "sp.jitter; if they are duplicates, remove them."
)


def shared_places(count: int, *, has_collapsed: bool) -> str:
    if not count:
        return ""
    outcome = (
        "The fit ran off that way."
        if has_collapsed
        else "This fit is a local maximum, and sigma may be too small."
    )
    return (
        f"{counted(count, 'event')} at the very place of an earlier one: the likelihood then grows "
        f"without bound as sigma shrinks to zero. {outcome} {_SHARED}"
    )


def growth_of(
    model: Hawkes, productivity: Float[np.ndarray, " n"], mark: Int[np.ndarray, " n"]
) -> float:
    return reproduction(model, productivity, mark, is_typed=model.reads_types)


def settings(
    model: Hawkes, growth: float, background_share: float, quads: Sequence[QuadScheme]
) -> dict[str, str]:
    """The summary's lines."""
    kernels = [
        type(kernel).__name__ + (f", up to {kernel.cutoff:g}" if kernel.cutoff else "")
        for kernel in (model.space, model.time)
    ]
    lines = {"Kernels": "; ".join(kernels)}
    if model.offspring == "same":
        lines["Offspring"] = "of their parent's own type"
    if model.productivity is not None:
        lines["Productivity"] = model.productivity.text
    if model.productivity is not None or model.types:
        lines["Overall branching ratio"] = f"{growth:.3g}"
    described = dict.fromkeys(quad.quadrature.describe() for quad in quads)
    return lines | {
        "In the background": f"{background_share:.1%} of the events",
        "Quadrature": "; ".join(described),
        "Standard errors": "inverse information",
    }


def doubts(model: Hawkes, growth: float, tick: float, quads: Sequence[QuadScheme]) -> str:
    """Those of a fit that found excitation."""
    return " ".join(filter(None, [rounded_times(tick, model), *_of_kernels(model, growth, quads)]))


def _of_kernels(model: Hawkes, growth: float, quads: Sequence[QuadScheme]) -> Iterator[str]:
    reach = whole_reach(quads)
    seen = float(model.space.within(reach[0] / 2) * model.time.within(reach[1] / 2))
    if seen < 0.7:
        yield (
            f"By the fitted kernels, {1 - seen:.0%} of offspring fall beyond half the window or "
            "half the period, so the branching ratio is an extrapolation. Give the kernels a "
            "cutoff, or the background more terms."
        )
    if growth >= 1:
        yield (
            f"The branching ratio is {growth:.3g}. At 1 or more the process is explosive, so in "
            "the long run forecasts grow without bound. A trend that the background lacks can look "
            "like this."
        )


def rounded_times(tick: float, model: Hawkes | None) -> str:
    """With no `model`, the fit found no excitation."""
    if not tick:
        return ""
    effect = "and events at one time cannot excite each other"
    if model is None:
        return rounding_note(tick, f"{effect}, which may hide all the excitation")
    hidden = float(model.time.within(np.array(tick / 2)))
    effect += f". That hides {hidden:.0%} of the offspring or more, and biases the fit"
    return rounding_note(tick, effect) if hidden > 0.05 else ""
