"""The processes of a distributed job: each works alone on its share, and then all swap results."""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import numpy as np

from spjax._jax.compat import process_allgather

_scopes: list[None] = []  # not a context variable, as worker threads must see it


def devices() -> tuple[Any, ...]:
    """The devices that work is laid on."""
    return tuple(jax.local_devices() if _scopes else jax.devices())


@contextmanager
def local_devices_only() -> Iterator[None]:
    _scopes.append(None)
    try:
        yield
    finally:
        _scopes.pop()


def gathered(value: Any, common: Any) -> list[Any]:
    """Each process's `value`, in every process.

    Args:
        common: what they all hold alike. Its functions and classes are named, not sent, since a
            user's may not pickle.
    """
    known = list(_callables_in(common))
    places = {id(item): place for place, item in enumerate(known)}

    class Writer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            return places.get(id(obj))

    class Reader(pickle.Unpickler):
        def persistent_load(self, pid: int) -> Any:
            return known[pid]

    written = io.BytesIO()
    Writer(written).dump(value)
    content = np.frombuffer(written.getvalue(), np.uint8)
    longest = process_allgather(np.int32(len(content))).max()
    everyone = process_allgather(np.pad(content, (0, longest - len(content))))
    return [Reader(io.BytesIO(message.tobytes())).load() for message in everyone]


def _callables_in(value: Any) -> Iterator[Any]:
    if isinstance(value, eqx.Module):
        yield type(value)
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _callables_in(item)
    elif callable(value):
        yield value
