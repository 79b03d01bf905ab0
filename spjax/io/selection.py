"""The rows that `where=` asks for."""

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Bool

from spjax.errors import InputError
from spjax.geometry.labels import tidied
from spjax.io.cells import as_numbers
from spjax.io.layers import Layer

ANY = "*"
Where = Mapping[str, object] | None


def text_of(value: object) -> str:
    """A cell's value as a user would type it."""
    return f"{value:.15g}" if isinstance(value, float) else tidied(str(value))


def chosen_columns(layer: Layer, where: Where) -> dict[str, object]:
    """`where`, under the layer's own names for the columns."""
    if not isinstance(where, Mapping | None):
        raise InputError(f'where must be a dict such as {{"image": 1}}; got {where!r}.')
    return {layer.column(name): wanted for name, wanted in (where or {}).items()}


def is_selected(layer: Layer, where: Where) -> Bool[np.ndarray, " n"]:
    """Which rows have one of the wanted values in each column."""
    keep = np.ones(len(layer), bool)
    for name, wanted in chosen_columns(layer, where).items():
        if isinstance(wanted, Iterable) and not isinstance(wanted, str):
            keep &= _matches(layer, name, wanted)
        elif wanted != ANY:
            keep &= _matches(layer, name, [wanted])
    if where and not keep.any():
        raise InputError(f"No row of {layer.name} has all of {where}. Ask for less.")
    return keep


def selected(layer: Layer, where: Where) -> Layer:
    return layer.take(is_selected(layer, where))


def _matches(layer: Layer, name: str, wanted: Iterable[object]) -> Bool[np.ndarray, " n"]:
    import pandas as pd

    values = layer.codes(name)
    codes, distinct = pd.factorize(values)
    texts = list(map(text_of, distinct.tolist()))
    matching = []
    for value in wanted:
        text = text_of(value)
        if text not in texts and values.dtype.kind == "f":
            text = text_of(as_numbers([text], ".").item())
        elif text not in texts and name in layer.written:  # 5554, for the code 05554
            text = next((code for code in texts if code.lstrip("0") == text), text)
        if text not in texts:
            listed = ", ".join(texts[:12]) + ", ..." * (len(texts) > 12)
            raise InputError(
                f"No row of {layer.name} has {value!r} for {name}. Give one of {listed}."
            )
        matching.append(text)
    return np.isin(codes, np.flatnonzero(np.isin(texts, matching)))
