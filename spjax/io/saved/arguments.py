"""The public constructor arguments of spjax's own models and methods.

Most classes keep each argument in a field of the same name. The rest have their cases here.
Estimated parameters are left out, as an estimate may lie where a constructor would refuse it.
"""

import dataclasses
import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np

from spjax._jax.fixed import Fixed
from spjax.geometry.pattern import PointPattern
from spjax.geometry.window import Window
from spjax.models.cox import kernels
from spjax.models.formula import Formula
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.hybrid import Hybrid
from spjax.models.gibbs.interactions.multitype import HierarchicalStrauss, MultitypeStrauss
from spjax.models.gibbs.process import Gibbs
from spjax.models.parameters import declarations
from spjax.models.time.hawkes import Hawkes
from spjax.models.trends.detection import Detected
from spjax.models.trends.latent import InfluenceZones

_PUBLIC: dict[str, type] = {}


def declare_public(exported: Iterable[Any]) -> None:
    """The package names what it exports, once it is all imported."""
    for public in exported:
        if isinstance(public, type) and dataclasses.is_dataclass(public):
            _PUBLIC[public.__name__] = public


def public_classes() -> dict[str, type]:
    """The only classes that a file can ask for."""
    return _PUBLIC


def is_public(value: Any) -> bool:
    return public_classes().get(type(value).__name__) is type(value)


def estimated_fields(cls: type) -> list[str]:
    if cls is Formula:
        return ["coefficients"]
    return [name for name, declared in declarations(cls).items() if "constraint" in declared]


def argument_names(cls: type) -> list[str]:
    return list(inspect.signature(cls.__init__).parameters)[1:]


def arguments_of(value: Any) -> dict[str, Any]:
    """What `constructed` needs to make `value` again, but for its estimated parameters."""
    match value:
        case Formula():
            priors = {"priors": dict(value.priors)} if value.priors else {}
            return {"text": value.text, "params": value.params, **priors}
        case Detected():
            return {"text": value.text, "detection": value.detection}
        case Hybrid():
            return _of_hybrid(value)
        case MultitypeStrauss():
            return _of_multitype(value)
        case Hawkes():
            names = "trend", "space", "time", "productivity", "offspring", "types"
            return {name: getattr(value, name) for name in names}
        case InfluenceZones():
            return _of_zones(value)
    estimated = estimated_fields(type(value))
    names = [name for name in argument_names(type(value)) if name not in estimated]
    arguments = {name: getattr(value, name) for name in names}
    strength = arguments.pop("strength", None) if isinstance(value, Gibbs) else None
    if strength is not None:
        arguments["strength"] = Formula(strength.formula.text, priors=strength.formula.priors)
    if arguments.get("kernel") is kernels.gaussian:
        del arguments["kernel"]
    if arguments.get("reference") is not None:
        arguments["reference"] = np.array(arguments["reference"])
    return arguments


def constructed(cls: type, arguments: dict[str, Any]) -> Any:
    if cls is Hybrid:
        return Hybrid(*arguments["parts"], **arguments["named"])
    if cls is InfluenceZones:
        return InfluenceZones(
            _plants(arguments["plants"], arguments["ranges"]), arguments["ranges"]
        )
    if issubclass(cls, MultitypeStrauss):
        return _multitype(cls, arguments)
    if arguments.get("reference") is None:
        return cls(**arguments)
    # The constructor would thin a long sample of marks, to a size that a release may change.
    model = cls(**{**arguments, "reference": None})
    return model.with_static(reference=tuple(arguments["reference"].tolist()))


def _of_hybrid(hybrid: Hybrid) -> dict[str, Any]:
    parts = []
    named = {}
    for number, (label, part) in enumerate(zip(hybrid.labels, hybrid.parts, strict=True), 1):
        if label in ("", str(number)) and not named:
            parts.append(part)
        else:
            named[label] = part
    return {"parts": tuple(parts), "named": named}


def _of_multitype(interaction: MultitypeStrauss) -> dict[str, Any]:
    def by_pair(values: list[Any]) -> Any:
        return dict(zip(interaction.pairs, values, strict=True)) if interaction.pairs else values[0]

    cores = ["estimate" if core is None else core for core in interaction.wanted]
    arguments = {
        "r": by_pair(np.asarray(interaction.r).tolist()),
        "hard_core": by_pair(cores or np.asarray(interaction.hard_core).tolist()),
    }
    if isinstance(interaction, HierarchicalStrauss):
        return {"order": interaction.order, **arguments}
    return arguments


def _multitype(cls: type, arguments: dict[str, Any]) -> Interaction:
    cores = arguments["hard_core"]
    cores = list(cores.values()) if isinstance(cores, dict) else [cores]
    if "estimate" in cores:
        return cls(**arguments)
    # A posterior may draw a hard core beyond its radius, which the constructor would refuse.
    return cls(**{**arguments, "hard_core": 0.0}).with_static(hard_core=Fixed.of(cores))


def _of_zones(zones: InfluenceZones) -> dict[str, Any]:
    ranges = {species: (low, high) for species, low, high in zones.ranges}
    plants = {"xy": np.asarray(zones.xy).T, "species": np.array(list(ranges))[list(zones.codes)]}
    return {"plants": plants, "ranges": ranges}


def _plants(plants: dict[str, np.ndarray], ranges: dict[str, Any]) -> PointPattern:
    """The plants' window has no effect on the trend, so any that holds them will do."""
    xy = plants["xy"]
    margin = max(high for _, high in ranges.values())
    window = Window(xy.min(axis=0) - margin, xy.max(axis=0) + margin)
    return PointPattern(xy, window, plants["species"], levels=list(ranges))
