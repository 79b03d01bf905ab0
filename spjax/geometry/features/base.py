"""What every covariate that is made of features has."""

import abc
from typing import Any

import numpy as np


class Features(abc.ABC):
    """A function of the coordinates that knows its coordinate system, and can be saved.

    Attributes:
        levels: if its values are codes, their labels. A code of -1 is missing.
    """

    crs: str | None = None
    levels: tuple[str, ...] | None = None

    def extended_to(self, window: Any) -> Any:
        """This covariate, ready to be read in the window's coordinate system."""
        return self

    @abc.abstractmethod
    def __call__(self, *axes: Any) -> np.ndarray: ...


def coded(values: Any) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Numbers with NaN for missing; or codes, with their labels."""
    import pandas as pd

    column: Any = pd.Series(values).infer_objects()
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), None
    labels = column.astype("category").cat
    return labels.codes.to_numpy(np.int32), tuple(map(str, labels.categories))
