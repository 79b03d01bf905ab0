"""Patterns, paired with the covariates that a model reads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from spjax.geometry.covariates import Landscape
from spjax.geometry.facts import Facts
from spjax.geometry.pattern import Patterns
from spjax.models.base import Model, as_reference
from spjax.models.gibbs import interaction_of, with_interaction
from spjax.models.interactions.base import Interaction
from spjax.models.placement import landscapes


class Survey(NamedTuple):
    """Patterns that share a window and covariates."""

    patterns: Patterns
    landscape: Landscape


def surveys(
    model: Model, groups: Sequence[tuple[Any, ...]], *, typed: bool = False
) -> tuple[Model, list[Survey]]:
    """The surveys, and `model` with what it leaves to the data: cut-offs, hard cores and marks.

    Args:
        groups: each begins with its patterns and their covariates.
    """
    groups = [group[:2] for group in groups]
    facts, model = Facts([patterns for patterns, _ in groups]), jax.device_get(model)
    numeric = all(p.marks is not None and p.levels is None and len(p.xy) for p, _ in groups)
    if (interaction := interaction_of(model)) is not None:
        numeric |= interaction.reads == "numbers"
    numbers = as_reference(facts.numbers) if numeric else None
    places = [(patterns.window, sources) for patterns, sources in groups]
    found = landscapes(model, places, facts.types or None, numbers=numbers, typed=typed)
    model = model.with_static(reference=found[0].reference)
    if interaction is not None:
        model = with_interaction(model, completed(interaction, facts, found[0]))
    return model, [Survey(p, landscape) for (p, _), landscape in zip(groups, found, strict=True)]


def completed(interaction: Interaction, facts: Facts, landscape: Landscape) -> Interaction:
    interaction = interaction.completed(facts).to_simulate(None, landscape.reference)
    return interaction if landscape.types is None else interaction.coded(landscape.types)
