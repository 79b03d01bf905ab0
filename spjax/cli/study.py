"""The pairs of types in many images, as the shell prints and reports them."""

from argparse import Namespace
from html import escape
from typing import Any

import numpy as np

import spjax as sp
from spjax.api import webpage
from spjax.api.checks.many_types import Units, compared
from spjax.cli import inputs
from spjax.cli.arguments import value_of
from spjax.display import picture
from spjax.errors import counted, warn
from spjax.plot.matrices import heat_map
from spjax.results.methods.interactions import as_matrix

_SHOWN = 15


class Study:
    """The images, their K functions and any comparison; and a `fit`, once it is made."""

    def __init__(self, arguments: Namespace) -> None:
        self.images = inputs.images_of(arguments)
        self.fit: Any = None
        self.captions: list[str] = []
        units = None
        if arguments.group is not None:
            units = Units(self.images, arguments.group, arguments.subject, arguments.reference)
            if arguments.subject is None:
                warn("Each image is taken to be from its own subject. If not, pass --subject.")
        options = inputs.given(arguments, "correction")
        options |= {"intensity": "kernel"} if arguments.inhomogeneous else {}
        self.pairs = sp.cross_k(self.images, value_of(arguments.distances), **options)
        self.table: Any = None if units is None else compared(self.pairs, units, 0.95)

    @property
    def heading(self) -> str:
        types = counted(len(self.pairs.types), "type")
        points = counted(sum(map(len, self.images)), "point")
        return f"{points} of {types} in {counted(len(self.images), 'image')}"

    def facts(self) -> dict[str, Any]:
        facts = {"types": self.pairs.types, "images": self.images.names, "r": self.pairs.r.tolist()}
        facts["K"] = self.pairs.pooled.tolist()
        return facts | ({} if self.table is None else {"comparison": self.table.to_dict("records")})

    def _closest(self) -> Any:
        import pandas as pd

        a, b = np.triu_indices(len(self.pairs.types))
        types = np.array(self.pairs.types)
        ratio = self.pairs.pooled[a, b, -1] / (np.pi * self.pairs.r[-1] ** 2)
        table = pd.DataFrame({"from": types[a], "to": types[b], "K / πr²": ratio})
        return table.dropna().sort_values("K / πr²", ascending=False).head(_SHOWN)

    def _tested(self) -> tuple[str, Any]:
        """A verdict, and the pairs with the least p-values."""
        place = self.pairs.types.index
        once = self.table[self.table["from"].map(place) <= self.table["to"].map(place)]
        made = once.dropna(subset="p_value").sort_values("p_value")
        verdict = (
            f"Against {self.table.attrs['reference']}, {(made['q_value'] < 0.05).sum()} of "
            f"{counted(len(made), 'comparison')} differ at a false discovery rate of 5%."
        )
        if len(made) < len(once):
            verdict += f" Another {len(once) - len(made)} have too few subjects to test."
        return verdict, made.head(_SHOWN)

    def text(self) -> str:
        style: Any = {"index": False, "float_format": "{:.3g}".format}
        parts = [self.heading, f"The closest pairs within {self.pairs.r[-1]:g}:"]
        parts.append(self._closest().to_string(**style))
        if self.table is not None:
            verdict, least = self._tested()
            parts += [verdict] + [least.to_string(**style)] * bool(len(least))
        if self.fit is not None:
            parts += [str(self.fit.summary()), *self.captions]
        return "\n\n".join(parts)

    def write_report(self, path: str, title: str, notes: list[str]) -> None:
        parts = ["<h2>Pairs</h2>", picture(self.pairs.plot(), "K for each pair of types")]
        parts.append(_html(self._closest()))
        if self.table is not None:
            verdict, least = self._tested()
            parts += ["<h2>Groups</h2>", f"<p>{escape(verdict)}</p>"]
            for group, rows in self.table.groupby("group", sort=False):
                types = list(self.pairs.types)
                effect, q_value = (
                    as_matrix(rows, types, rows[n])[None] for n in ("effect", "q_value")
                )
                figure = heat_map(effect, types, "change in L(r) − r", [str(group)], q_value < 0.05)
                parts.append(picture(figure, f"How {group} differs"))
            parts.append(_html(least))
        if self.fit is not None:
            summary = self.fit.summary()
            parts.append(f"<h2>{escape(summary.heading)}</h2>")
            if isinstance(self.fit, sp.Fit) and getattr(
                self.fit.model.point_interaction, "pairs", ()
            ):
                parts.append(picture(self.fit.plot_interactions(), "The fitted factors"))
            parts += [
                webpage.estimates(self.fit),
                webpage.table(summary.facts.items(), kind="facts"),
            ]
        webpage.write_page(path, self.heading, title, notes + self.captions, parts)


def _html(table: Any) -> str:
    rows = [
        [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in table.itertuples(index=False)
    ]
    return webpage.table(rows, list(table.columns))
