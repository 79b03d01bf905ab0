"""A window for each image of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spjax.errors import InputError, counted, warn
from spjax.geometry import systems
from spjax.geometry.window import Window
from spjax.io.layers import Layer
from spjax.io.points import placing
from spjax.io.points.outline import empty_share, outline
from spjax.io.windows import window_for_points

DRAWN = "frame", "hull", "outline"
_MOSTLY_EMPTY = 0.45


def as_name(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


class Placer:
    """Gives each image its window, in a system with lengths."""

    def __init__(
        self,
        layer: Layer,
        window: Any,
        gap: Any,
        crs: Any,
        to_crs: Any,
        xy: Any,
        order: Any,
        ends: Any,
    ) -> None:
        self._layer = layer
        self._window = (
            {as_name(k): v for k, v in window.items()} if isinstance(window, Mapping) else window
        )
        self._gap = gap
        self._systems = crs, to_crs
        self._is_plain = layer.crs is None and to_crs is None and crs in (None, "none")
        self._sides = lambda: np.median(
            [np.ptp(xy[own], axis=0) for own in np.split(order, ends[1:-1]) if len(own)], axis=0
        )
        self._stated: dict[int, Window] = {}
        self._sparse: list[str] = []
        self._tiny: list[str] = []

    def unread(self, names: list[str]) -> list[str]:
        """The images that have a stated window and no row."""
        return (
            [name for name in self._window if name not in names]
            if isinstance(self._window, dict)
            else []
        )

    def placed(self, name: str, xy: np.ndarray) -> tuple[np.ndarray, Window]:
        window = self._window
        if isinstance(window, dict):
            if name not in window:
                raise InputError(
                    f"The image {name} has no window. Add it to the dict, or use where=."
                )
            window = window[name]
        if not (isinstance(window, str) and window in DRAWN):
            if id(window) not in self._stated:
                is_box = isinstance(window, list | tuple)
                own = (
                    window
                    if isinstance(window, Window)
                    else Window.box(*window)
                    if is_box
                    else window_for_points(window, *self._systems)
                )
                self._stated[id(window)] = own
            xy, region = placing.in_one_system(
                xy, self._stated[id(window)], self._layer, *self._systems
            )
            return xy, self._noted(name, xy, region._with_image_height(None))
        if not self._is_plain:
            xy, region = placing.in_one_system(xy, "frame", self._layer, *self._systems)
            crs = region.crs
        else:
            crs = None
        low, high = (xy.min(axis=0), xy.max(axis=0)) if len(xy) else np.zeros((2, 2))
        if len(xy) < 4 or (low == high).any():
            sides = np.maximum(self._sides(), high - low)
            if not sides.all():
                raise InputError("The images have too few points to draw windows round. State one.")
            self._tiny.append(name)
            low, high = (low + high - sides) / 2, (low + high + sides) / 2
            return xy, _in_system(Window(low, high), crs)
        region = Window(low, high)
        if window == "outline":
            region = outline(xy, region, self._gap)
        elif window == "hull":
            region = Window.from_shapely(placing.hull_of(xy))
        return xy, self._noted(name, xy, _in_system(region, crs))

    def _noted(self, name: str, xy: np.ndarray, region: Window) -> Window:
        is_frame = region.is_rectangle and region.dimension == 2
        if is_frame and empty_share(xy[region.contains(xy)], region) > _MOSTLY_EMPTY:
            self._sparse.append(name)
        return region

    def warn(self) -> None:
        if self._sparse:
            warn(
                f"About half or more of the window is empty in {some_images(self._sparse)}. If "
                "that is "
                'no tissue, every type will seem to cluster: pass window="outline".'
            )
        if self._tiny:
            warn(
                f"There are too few points to draw a window round in {some_images(self._tiny)}, so "
                "a frame of the median size is used. State the windows, if you know them."
            )


def _in_system(window: Window, crs: Any) -> Window:
    return window if crs is None else window.with_crs(systems.as_system(crs))


def some_images(names: Sequence[Any]) -> str:
    shown = ", ".join(map(str, names[:4])) + ", ..." * (len(names) > 4)
    return f"{counted(len(names), 'image')} ({shown})"
