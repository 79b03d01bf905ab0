"""`.plot()` and a notebook's picture, for the objects that hold data."""

import base64
import importlib
import io
from html import escape
from typing import TYPE_CHECKING

from spjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Drawn:
    """The drawing is in `plot.objects`, which is found by name since it imports these classes."""

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw it to scale: types by colour, numeric marks by size, and a raster with its key.

        Over 50,000 points are drawn as pixels. Of many patterns, 12 are shown.

        Args:
            axes: Matplotlib axes to draw on, as when points go over a raster.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = trees.plot(elev.plot().axes[0])
        """
        return importlib.import_module("spjax.plot.objects").figure_of(self, axes)

    def _repr_html_(self) -> str:
        text = f"<p><code>{escape(repr(self))}</code></p>"
        try:
            return text + picture(self.plot(), repr(self), 70)
        except InputError:
            return text


def picture(figure: "Figure", description: str, per_inch: int = 95) -> str:
    """HTML that holds the figure, which is then closed."""
    import matplotlib.pyplot as plt

    options = {"format": "png", "dpi": 120, "bbox_inches": "tight", "metadata": {"Software": None}}
    figure.savefig(file := io.BytesIO(), **options)
    plt.close(figure)
    data = base64.b64encode(file.getvalue()).decode()
    width = round(per_inch * figure.get_figwidth())
    source = f"data:image/png;base64,{data}"
    return f'<p><img alt="{escape(description)}" width="{width}" src="{source}"></p>'
