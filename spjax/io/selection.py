"""The rows that `where=` asks for."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from spjax.errors import InputError
from spjax.geometry.labels import tidied
from spjax.io.layers import Layer

ANY = "*"


def text_of(value: Any) -> str:
    """A cell's value as a user would type it."""
    return f"{value:.15g}" if isinstance(value, float) else tidied(str(value))


def chosen_columns(layer: Layer, where: Any) -> dict[str, Any]:
    """`where`, under the layer's own names for the columns."""
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise InputError(f'where must be a dict such as {{"image": 1}}; got {where!r}.')
    return {layer.column(name): wanted for name, wanted in where.items()}


def selected(layer: Layer, where: Any) -> Layer:
    """The rows that have one of the wanted values in each column."""
    chosen = chosen_columns(layer, where)
    keep = np.ones(len(layer), bool)
    for name, wanted in chosen.items():
        is_several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        if is_several or wanted != ANY:
            keep &= _matches(layer, name, list(wanted) if is_several else [wanted])
    if chosen and not keep.any():
        raise InputError(f"No row of {layer.name} has all of {where}. Ask for less.")
    return layer.take(keep)


def _matches(layer: Layer, name: str, wanted: list[Any]) -> Bool[np.ndarray, " n"]:
    import pandas as pd

    layer.check_codes(name)
    codes, distinct = pd.factorize(layer.columns[name])
    texts = [text_of(value) for value in distinct.tolist()]
    places = []
    for value in wanted:
        text = text_of(value)
        if text not in texts and layer.columns[name].dtype.kind == "f":
            text = text_of(float(pd.to_numeric(value, errors="coerce")))  # pyright: ignore
        if text not in texts:
            listed = ", ".join(texts[:12]) + ", ..." * (len(texts) > 12)
            raise InputError(
                f"No row of {layer.name} has {value!r} for {name}. Give one of {listed}."
            )
        places += [k for k, own in enumerate(texts) if own == text]
    return np.isin(codes, places)
