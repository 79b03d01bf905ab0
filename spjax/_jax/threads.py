"""Compiled work on several cores. It releases the interpreter's lock, so threads serve."""

import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from jaxtyping import PyTree

from spjax._jax.compat import float64

_ABANDONED = contextvars.ContextVar[tuple[threading.Event, ...]]("abandoned", default=())


def in_threads(work: Callable[[Any], Any], items: Any, workers: int | None = None) -> list[Any]:
    """`work` on each item, in float64; all at once unless `workers` limits them."""

    def scoped(item: PyTree) -> Any:
        with float64():
            return work(item)

    if len(items) < 2 or workers == 1:
        with float64():
            return list(map(work, items))
    abandoned = threading.Event()
    context = contextvars.copy_context()
    context.run(_ABANDONED.set, (*_ABANDONED.get(), abandoned))
    pool = ThreadPoolExecutor(workers or len(items))
    try:
        return list(pool.map(lambda item: context.copy().run(scoped, item), items))
    finally:
        abandoned.set()
        # Ctrl-C waits for no thread, since one may be compiling for seconds.
        pool.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt))


def stop_if_abandoned() -> None:
    """A long loop calls this at each turn, so that a thread ends once nobody waits for it."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError
