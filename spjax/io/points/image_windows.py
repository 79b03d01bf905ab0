"""A window for each image of a table."""

from collections.abc import Mapping, Sequence

import numpy as np

from spjax.errors import InputError, counted, warn
from spjax.geometry.window import Window
from spjax.io.layers import Layer
from spjax.io.points import placing
from spjax.io.points.outline import empty_share, outline
from spjax.io.windows import hull_of

DRAWN = "frame", "hull", "outline"
_MOSTLY_EMPTY = 0.45


def placed_images(
    layer: Layer,
    points: Mapping[str, np.ndarray],
    windows: Mapping[str, Window | str],
    gap: float | None,
    crs: object,
    to_crs: object,
) -> dict[str, tuple[np.ndarray, Window]]:
    """Each image's points and its window, in a system with lengths."""
    is_plain = layer.crs is None and to_crs is None and crs in (None, "none")
    placed = {}
    tiny = []
    for name, xy in points.items():
        window = windows.get(name)
        if window is None:
            raise InputError(f"The image {name} has no window. Add it to the dict, or use where=.")
        if isinstance(window, Window):
            placed[name] = placing.in_one_system(xy, window, layer, crs, to_crs)
            continue
        system = None
        if not is_plain:
            xy, frame = placing.in_one_system(xy, "frame", layer, crs, to_crs)
            system = frame.crs
        low, high = (xy.min(axis=0), xy.max(axis=0)) if len(xy) else np.zeros((2, 2))
        if len(xy) < 4 or (low == high).any():
            usual = np.median(
                [np.ptp(some, axis=0) for some in points.values() if len(some)], axis=0
            )
            sides = np.maximum(usual, high - low)
            if not sides.all():
                raise InputError("The images have too few points to draw windows round. State one.")
            tiny.append(name)
            region = Window((low + high - sides) / 2, (low + high + sides) / 2)
        elif window == "hull":
            region = Window.from_shapely(hull_of(xy))
        else:
            region = (
                outline(xy, Window(low, high), gap) if window == "outline" else Window(low, high)
            )
        placed[name] = xy, region if system is None else region.with_crs(system)
    sparse = [name for name in placed if _is_mostly_empty(*placed[name])]
    if sparse:
        warn(
            f"About half or more of the window is empty in {some_images(sparse)}. If that is no "
            'tissue, every type will seem to cluster: pass window="outline".'
        )
    if tiny:
        warn(
            f"There are too few points to draw a window round in {some_images(tiny)}, so a frame "
            "of the median size is used. State the windows, if you know them."
        )
    return placed


def _is_mostly_empty(xy: np.ndarray, window: Window) -> bool:
    is_frame = window.is_rectangle and window.dimension == 2
    return is_frame and empty_share(xy[window.contains(xy)], window) > _MOSTLY_EMPTY


def some_images(names: Sequence[object]) -> str:
    shown = ", ".join(map(str, names[:4])) + ", ..." * (len(names) > 4)
    return f"{counted(len(names), 'image')} ({shown})"
