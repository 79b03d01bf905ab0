"""Compiled work on several cores. It releases the interpreter's lock, so threads serve."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from spjax._jax.compat import float64


def in_threads(work: Callable[[Any], Any], items: Any, workers: int | None = None) -> list[Any]:
    """`work` on each item, in float64; all at once unless `workers` limits them."""

    def scoped(item: Any) -> Any:
        with float64():
            return work(item)

    if len(items) < 2 or workers == 1:
        return list(map(scoped, items))
    with ThreadPoolExecutor(workers or len(items)) as pool:
        context = contextvars.copy_context()
        return list(pool.map(lambda item: context.copy().run(scoped, item), items))
