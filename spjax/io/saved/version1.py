"""Format version 1, turned into version 2.

Version 1 spelt out the first release's classes and fields. All that is needed of them is frozen
here, so this module imports nothing from spjax, and no rename there can reach it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Record = dict[str, Any]

_RANGES = {
    "real": "real",
    "positive": "positive",
    "non_negative": "non-negative",
    "unit_interval": "unit interval",
}
# The fields that were estimated, by class. One that was left out was saved as None.
_ESTIMATED = {
    "AreaInteraction": ("eta",),
    "Detected": ("coefficients",),
    "Formula": ("coefficients",),
    "InfluenceZones": ("intercept", "effect", "radius"),
    "LennardJones": ("sigma", "epsilon"),
    "MaternCluster": ("kappa", "radius"),
    "MixedPoisson": ("variance",),
    "MultivariateLGCP": ("variance", "covariance", "scale"),
    "SoftCore": ("sigma",),
    "Thomas": ("kappa", "sigma"),
    **dict.fromkeys(("Exponential", "Gaussian", "Matern"), ("variance", "scale")),
    **dict.fromkeys(("Cauchy", "ShotNoise", "ShotNoiseG", "VarianceGamma"), ("kappa", "scale")),
    **dict.fromkeys(("DiscOverlap", "Geyer", "Multiscale", "Ord", "SplinePotential"), ("gamma",)),
    **dict.fromkeys(("HierarchicalStrauss", "MultitypeStrauss"), ("gamma",)),
    **dict.fromkeys(("Strauss", "StraussHardCore"), ("gamma",)),
}


class Tagged(NamedTuple):
    """What version 1 saved of one object: the name of its kind, and its parts."""

    kind: str
    parts: Any


def migrated(kind: str, content: Any, array: Callable[[str], np.ndarray]) -> Record:
    """The version 2 document for a version 1 file.

    Args:
        kind, content: from the file's `content.json`.
        array: reads one of its arrays, by name.
    """
    migrations = {"fit": _fit, "posterior": _posterior, "checkpoint": _checkpoint}
    return migrations[kind](_decoded(content, array))


def _decoded(value: Any, array: Callable[[str], np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    if kind == "array":
        return array(f"{parts}.npy")
    parts = _decoded(parts, array)
    if kind == "tuple":
        return tuple(parts)
    return dict(parts) if kind == "dict" else Tagged(kind, parts)


# Results


def _fit(content: Record) -> Record:
    reported, fits, omissions, no_variance = content["estimates"]
    columns = {name: getattr(part, "parts", part) for name, part in fits.parts.items()}
    row = {name: column[0] for name, column in columns.items()}
    request = content["request"].parts
    height = content["height"]
    key = request["key"]
    solution = {
        "names": None,
        "reported": reported,
        "estimate": row["value"],
        "converged": row["converged"],
        "loss": row["loss"],
        "loss_error": row["loss_error"],
        "recession": row["drift"],
        "at_bound": row["pinned"],
        "covariance": row["covariance"],
        "information": row["information"],
        "monte_carlo_covariance": row["noise"],
        "unidentified": row["vague"],
        "check_estimate": row["refined"],
        "check_loss": row["refined_loss"],
        "points_used": row["used"],
        "points_left_out": row["left_out"],
        "settings": row["settings"],
        "note": row["doubts"],
        "no_standard_error": no_variance,
        "missing_covariates": omissions.parts["covariates"],
        "missing_area": omissions.parts["area"],
        "total_area": omissions.parts["whole"],
    }
    return {
        "model": _Models().value(content["model"]),
        "initial_model": _Models().value(request["model"]),
        "method": _Models().value(request["method"]),
        "key": key and {"value": key.parts, "algorithm": "threefry2x32"},
        "profiled": request["profiled"],
        "solution": solution,
        "objective": height and height.parts,
        "levels": dict(content["place"][0]),
        "data": _data(content["groups"]),
    }


def _posterior(content: Record) -> Record:
    sample = content["sample"].parts
    kept = sample["kept"].parts
    return {
        "draws": sample["draws"],
        "model": _Models(_varying(kept["model"], kept["leaves"])).value(kept["model"]),
        "latent": kept["latent"],
        "maps": _maps(*sample["maps"].parts.values()),
        "pixel_edges": sample["edges"],
        "pixels": sample["cell"],
        "region": sample["region"] and _window(sample["region"]),
        "levels": dict(sample["levels"]),
        "edge": sample["edge"],
        "margin": sample["margin"],
        "settings": sample["facts"],
        "priors": sample["priors"],
        "approximate": sample["approximate"],
        "notes": sample["notes"],
        "data": _data(content["groups"]),
    }


def _checkpoint(content: Record) -> Record:
    step_sizes, root = content["tuning"]
    return {
        "fingerprint": content["fingerprint"],
        "steps": content["done"],
        "state": content["states"],
        "enlargements": content["growth"],
        "step_sizes": step_sizes,
        "covariance_root": root,
        "adaptations": content["tuned"],
        "warmup_draws": content["window"],
        "warmup_surfaces": content["early"],
        "blocks": content["calls"],
        "draws": content["records"],
        "acceptance": content["chances"],
        "failures": content["troubles"],
        "full_draws": content["kept"],
        "maps": content["maps"] and _maps(*content["maps"]),
    }


def _maps(
    centre: Float[np.ndarray, "..."],
    spread: Float[np.ndarray, "..."],
    total: Float[np.ndarray, "..."],
    counts: np.ndarray,
) -> Record:
    return {"centre": centre, "spread": spread, "sum": total, "histogram": counts}


# Data


def _data(groups: list[Tagged]) -> Record:
    covariates: dict[Any, Record] = {}
    records = []
    for group in groups:
        xy, counts, window, marks, levels = group.parts["patterns"].parts
        places = {}
        for name, source in group.parts["covariates"].items():
            identity, record = _covariate(source)
            covariates.setdefault(identity, record)
            places[name] = list(covariates).index(identity)
        records.append(
            {
                "window": _window(window),
                "xy": xy,
                "counts": counts,
                "marks": np.array(marks.parts) if isinstance(marks, Tagged) else marks,
                "levels": levels,
                "positions": group.parts["places"],
                "covariates": places,
            }
        )
    return {"groups": records, "covariates": list(covariates.values())}


def _window(window: Tagged) -> Record:
    lower, upper, shape, slack, crs, source, remarks = window.parts
    return {
        "lower": lower,
        "upper": upper,
        "polygon": shape and shape.parts,
        "tolerance": slack,
        "crs": crs,
        "projected_from": source,
        "remarks": remarks,
    }


def _covariate(source: "float | Tagged") -> tuple[Any, Record]:
    """What tells this covariate from others, and its record."""
    if not isinstance(source, Tagged):
        return ("constant", source), {"kind": "constant", "value": source}
    if source.kind == "Raster":
        identity = [id(source.parts[name]) for name in ("values", "x", "y")]
        return tuple(identity), {"kind": "raster", **source.parts}
    features, crs = source.parts
    if not isinstance(features, Tagged):
        return (id(features), crs), {"kind": "distance", "points": features, "crs": crs}
    shapes = [shape.parts for shape in features.parts]
    joined = np.concatenate(shapes)
    lengths = np.array([len(shape) for shape in shapes])
    record = {"kind": "distance", "geometries": joined, "lengths": lengths, "crs": crs}
    return (joined.tobytes(), crs), record


# Models and methods

# Where an array is: the `id` of the dict or list that holds it, and its key there.
Place = tuple[int, Any]


class _Models:
    """`draws` has a posterior's values for each array that varies, on the stored scale."""

    def __init__(self, draws: dict[Place, np.ndarray] | None = None) -> None:
        self._draws = draws or {}

    def value(
        self, value: "Float[np.ndarray, '...'] | float | bool | str | Sequence[str] | Tagged | None"
    ) -> Any:
        if not isinstance(value, Tagged):
            is_sequence = isinstance(value, tuple | list)
            return [self.value(item) for item in value] if is_sequence else value
        if value.kind == "own":
            name, slots = value.parts
            return {"own": name, "leaves": [self._leaf(slots, k) for k in range(len(slots))]}
        return self._public(value.kind, value.parts)

    def _leaf(self, holder: Any, key: int | str) -> Record:
        slot = holder[key]
        record: Record = {"value": np.array(slot) if isinstance(slot, int | float) else slot}
        if isinstance(slot, Tagged) and slot.kind == "key":
            return {"value": slot.parts, "algorithm": "threefry2x32"}
        if isinstance(slot, Tagged):
            limits = _RANGES[slot.parts["constraint"].parts]
            record = {"value": _restored(slot.parts["raw"], limits), "range": limits}
        if (id(holder), key) in self._draws:
            record["draws"] = _restored(self._draws[id(holder), key], record.get("range", "real"))
        return record

    def _public(self, kind: str, fields: Record) -> Record:
        estimated = _ESTIMATED.get(kind, ())
        fixed = {name: entry for name, entry in fields.items() if name not in estimated}
        varying = [name for name in fields if (id(fields), name) in self._draws]
        if kind == "InfluenceZones":  # the plants' places were never sampled
            varying = [name for name in varying if name in estimated]
        record = {
            "class": kind,
            "arguments": self._arguments(kind, fixed),
            "parameters": {name: self._leaf(fields, name)["value"] for name in estimated},
            "draws": {name: self._leaf(fields, name)["draws"] for name in varying},
        }
        if fields.get("basis") is not None:
            record["design"] = _design(fields["basis"].parts)
        if "pairs" in fields:
            record["types"] = fields["types"]
        return record

    def _arguments(self, kind: str, fields: Record) -> Record:
        match kind:
            case "Formula":
                return {"text": fields["text"], "params": {"entries": fields["given"]}}
            case "Hybrid":
                return self._hybrid(fields)
            case "MultitypeStrauss":
                return _multitype(fields)
            case "HierarchicalStrauss":
                return {"order": list(fields["order"]), **_multitype(fields)}
            case "InfluenceZones":
                return _zones(fields)
        if isinstance(fields.get("kernel"), Tagged) and fields["kernel"].kind == "constant":
            del fields["kernel"]
        if fields.get("reference") is not None:
            fields["reference"] = np.array(fields["reference"])
        return {name: self.value(entry) for name, entry in fields.items()}

    def _hybrid(self, fields: Record) -> Record:
        parts = []
        named = []
        for k, (label, part) in enumerate(zip(fields["labels"], fields["members"], strict=True)):
            if label in ("", str(k + 1)) and not named:
                parts.append(self.value(part))
            else:
                named.append([label, self.value(part)])
        return {"parts": parts, "named": {"entries": named}}


def _restored(raw: Float[np.ndarray, "..."], limits: str) -> Float[np.ndarray, "..."]:
    """A value on the user's scale, from the unconstrained one that it was stored on."""
    if limits == "real":
        return raw
    with np.errstate(all="ignore"):
        return np.asarray(np.exp(-np.logaddexp(0, -raw) if limits == "unit interval" else raw))


def _multitype(fields: Record) -> Record:
    def by_pair(values: list[Any]) -> Any:
        if not fields["pairs"]:
            return values[0]
        return {"entries": list(zip(map(list, fields["pairs"]), values, strict=True))}

    cores = ["estimate" if core is None else core for core in fields["wanted"]]
    cores = cores or fields["hard_core"].tolist()
    return {"r": by_pair(fields["r"].tolist()), "hard_core": by_pair(cores)}


def _zones(fields: Record) -> Record:
    ranges = [[species, [low, high]] for species, low, high in fields["ranges"]]
    species = np.array([name for name, _ in ranges])[list(fields["codes"])]
    plants = [["xy", fields["xy"].T], ["species", species]]
    return {"plants": {"entries": plants}, "ranges": {"entries": ranges}}


def _arrays(value: Any) -> Iterator[tuple[Place, np.ndarray, bool]]:
    """A model's arrays in the order of its leaves, and whether each is in a user's part."""
    if not isinstance(value, Tagged):
        for item in value if isinstance(value, tuple) else ():
            yield from _arrays(item)
        return
    is_own = value.kind == "own"
    holder = value.parts[1] if is_own else value.parts
    if value.kind == "Basis" or not isinstance(holder, dict | list):
        return
    if is_own:
        yield (0, None), np.zeros(0), True  # marks the place, as the part may have no array
    for key in range(len(holder)) if is_own else holder:
        entry = holder[key]
        if isinstance(entry, Tagged) and entry.kind in ("Parameter", "key"):
            entry = entry.parts["raw"] if entry.kind == "Parameter" else entry.parts
        if isinstance(entry, np.ndarray) or (is_own and entry is not None):
            yield (id(holder), key), np.asarray(entry), False
        else:
            yield from _arrays(entry)


def _varying(model: Tagged, leaves: dict[int, np.ndarray]) -> dict[Place, np.ndarray]:
    """Find the array that each of a posterior's stacked leaves belongs to.

    They were saved under their numbers among the model's leaves. A user's part may have leaves
    that were not saved, such as functions. Past one, a leaf is known by its first draw.
    """
    waiting = sorted(leaves)
    varying = {}
    number = 0
    is_exact = True
    for place, array, starts_own in _arrays(model):
        if starts_own:
            is_exact = False
            continue
        if waiting and (number == waiting[0] or not is_exact):
            draws = leaves[waiting[0]]
            if np.array_equal(draws[0], array, equal_nan=True):
                varying[place] = draws
                waiting.pop(0)
        number += 1
    if waiting:
        raise ValueError("its draws do not match its model")
    return varying


# Formulas


def _design(basis: Record) -> Record:
    def variable(atom: Record) -> Record:
        scaling = {"centre": atom["centre"], "scale": atom["scale"]}
        return {"expression": _expression(atom["node"]), "term": atom["source"], **scaling}

    def factor(categories: Record) -> Record:
        return {**categories, "indicators": list(map(_expression, categories["indicators"]))}

    return {
        "names": basis["names"],
        "levels": dict(basis["levels"]),
        "variables": [variable(atom.parts) for atom in basis["atoms"]],
        "columns": basis["columns"],
        "offsets": [variable(atom.parts) for atom in basis["offsets"]],
        "factors": [factor(categories.parts) for categories in basis["categories"]],
        "to_terms": _entries(basis["user_from_own"]),
        "from_terms": _entries(basis["own_from_user"]),
    }


def _expression(node: Tagged) -> Record:
    name = node.parts["op"]
    arguments = node.parts["args"]
    if name in ("number", "variable"):
        return {name: arguments[0]}
    if name == "is":
        return {"variable": arguments[0], "level": arguments[1]}
    if name == "spline":
        inner, knots, degree, index = arguments
        return {"spline": _expression(inner), "knots": knots, "degree": degree, "index": index}
    return {"function": name, "of": list(map(_expression, arguments))}


def _entries(matrix: Any) -> list[list[Any]]:
    return [[i, j, *entry.parts] for i, row in enumerate(matrix) for j, entry in enumerate(row)]
