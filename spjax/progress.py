"""Progress bars, shown only at a terminal and only once a run has taken a while."""

from typing import Any


def bar(**options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=None, delay=2, leave=False, **options)


def silent(**options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=True, **options)
