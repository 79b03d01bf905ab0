"""Stand-ins for the data of a batch that did not keep them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spjax.errors import InputError
from spjax.geometry.observations import PatternGroup
from spjax.geometry.pattern import PatternStack

_GONE = "This needs data that the batch did not keep. Pass keep=True to sp.fit_batch."


class _NoPoints(PatternStack):
    def __init__(self, like: PatternStack, counts: np.ndarray) -> None:
        self.counts = counts
        self.window = like.window
        self.levels = like.levels
        self.marks = None if like.marks is None else like.marks[:0].copy()

    def __getattr__(self, name: str) -> Any:
        raise InputError(_GONE) if name in ("xy", "_starts") else AttributeError(name)

    def take(self, chosen: np.ndarray) -> PatternStack:
        return _NoPoints(self, self.counts[chosen])


class _NoCovariates(Mapping[str, Any]):
    def __getitem__(self, name: str) -> Any:
        raise InputError(_GONE)

    def __iter__(self) -> Iterator[str]:
        raise InputError(_GONE)

    def __len__(self) -> int:
        raise InputError(_GONE)


def without_data(group: PatternGroup, *, shared: bool) -> PatternGroup:
    """`group` without its points, nor its covariates unless the whole batch `shared` them."""
    covariates = group.covariates if shared else _NoCovariates()
    return PatternGroup(_NoPoints(group.patterns, group.patterns.counts), covariates, group.places)
