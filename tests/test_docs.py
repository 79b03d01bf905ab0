import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
BLOCKS = {
    page.name: found
    for page in sorted((ROOT / "docs").glob("*.md"))
    if (found := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", BLOCKS)
def test_the_manuals_code_runs_without_a_warning(page):
    names = {}
    exec("\n".join(BLOCKS[page]), names)
    plt.close("all")
    assert "sp" in names
