"""The types of the arguments that many calls share."""

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

Grid: TypeAlias = int | tuple[int, int]
Mark: TypeAlias = str | float
Time: TypeAlias = float | str | np.datetime64 | datetime.date
# A raster, a function of the coordinates, a number or a label, by name. Binding checks each.
Covariates: TypeAlias = Mapping[str, object]
Table: TypeAlias = "pd.DataFrame | Mapping[str, ArrayLike]"
