"""The result of a test of a pattern or a fit."""

from dataclasses import dataclass, field

from spjax.geometry.raster import Raster


@dataclass(frozen=True, eq=False)
class HypothesisTest:
    """What `sp.quadrat_test` and the other simple tests return.

    Attributes:
        name: which test it is.
        statistic: its statistic.
        p_value: the chance, under the hypothesis, of one as extreme.
        df: for quadrats, their number less the trend's parameters. Otherwise it is None.
        observed: for quadrats, a raster of their counts.
        expected: and of the counts that the hypothesis expects.

    Example:
        >>> sp.quadrat_test(seedlings, 4)
        HypothesisTest(name='quadrat', statistic=..., p_value=..., df=15)
    """

    name: str
    statistic: float
    p_value: float
    df: int | None = None
    observed: Raster | None = field(default=None, repr=False)
    expected: Raster | None = field(default=None, repr=False)
