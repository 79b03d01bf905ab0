"""What every covariate that is made of features has."""

import abc
from typing import Any

import numpy as np

from spjax.errors import warn

_MISSING_CODES = -999, -9999, -99999, -999999, -32767, -32768, -(2**31), 9999, 32767, 65535, 99999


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


def warn_of_missing_codes(name: str, values: np.ndarray) -> None:
    """Warn of a number such as -9999, or float32's lowest, that stands far from the others."""
    is_code = np.isin(values, _MISSING_CODES) | (np.isfinite(values) & (np.abs(values) > 1e30))
    codes = values[is_code]
    others = values[~is_code & np.isfinite(values)]
    if not len(codes):
        return
    code = codes[np.argmax(np.abs(codes))]
    if np.max(others * np.sign(code), initial=0) < abs(code) / 2:
        warn(
            f"{name} has the value {code:.10g}, which is taken as a number. If it is a code for "
            "missing, make it NaN, or an empty cell."
        )
