"""A fit, its maps and its check, as one page that needs no other file and runs no script."""

from collections.abc import Iterable, Sequence
from html import escape

from spjax.display import picture
from spjax.errors import InputError
from spjax.geometry.raster import Raster
from spjax.io.export import check_ending
from spjax.io.files import FileName, replacing
from spjax.results.checks.envelope import Envelope
from spjax.results.fit import Fit, check_fit
from spjax.results.posterior import Posterior, observations_of
from spjax.version import __version__

PAGES = ".html", ".htm"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: #fff;
  max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 } h2 { font-size: 1.2rem; margin-top: 2rem }
img { max-width: 100% } .wide { overflow-x: auto } .source, footer { color: #59636e }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .3rem .9rem; border-bottom: 1px solid #d8dee4; text-align: right }
th:first-child, .facts td { text-align: left } .facts th { font-weight: 500; color: #59636e }
.notes { background: #fff8e5; border-left: 4px solid #d4a72c; padding: .6rem 1rem .6rem 2rem }
footer { margin-top: 2rem; font-size: .85rem }
"""


def write_report(
    path: FileName,
    fit: Fit | Posterior,
    check: Envelope | None = None,
    *,
    title: str = "",
    notes: Sequence[str] = (),
) -> None:
    """Write one self-contained HTML page with the estimates, the maps and any envelope.

    Args:
        path: the file, ending in `.html` or `.htm`.
        fit: a fit or a posterior.
        check: a result of `sp.envelope`, to show with its verdict.
        title: a line under the heading.
        notes: remarks to show beside the fit's own.

    Example:
        >>> sp.write_report("trees.html", fit, title="Trees and elevation")
    """
    check_ending(path, PAGES)
    fit = fit if isinstance(fit, Posterior) else check_fit(fit)
    if not isinstance(check, Envelope | None) or isinstance(notes, str):
        raise InputError("check must come from sp.envelope, and notes must be a list of texts.")
    summary = fit.summary()
    parts = ["<h2>Estimates</h2>", estimates(fit)]
    if fit.patterns[0].window.dimension == 2:
        parts += ["<h2>Maps</h2>", picture(fit.plot(), "The points and the fitted surface")]
        covariates = observations_of(fit)[0].covariates
        rasters = {name: layer for name, layer in covariates.items() if isinstance(layer, Raster)}
        if rasters:
            from spjax.plot.maps import covariate_figure

            parts.append(
                picture(covariate_figure(rasters, fit.patterns[0].window), "The covariates")
            )
    if check is not None:
        parts += ["<h2>Check</h2>", f"<p>{escape(check.verdict())}</p>"]
        parts.append(picture(check.plot(), f"The envelope of {check.name}"))
    if isinstance(fit, Posterior):
        parts += ["<h2>Chains</h2>", picture(fit.plot_traces(), "Each chain's draws")]
    parts += ["<h2>Settings</h2>", table(summary.facts.items(), kind="facts")]
    write_page(path, summary.heading, title, [*notes, *summary.notes], parts)


def estimates(fit: Fit | Posterior) -> str:
    header, *rows = fit.summary().cells
    if isinstance(fit, Fit):
        return table(rows, [*header[:-2], "95% low", "95% high"])
    return table(rows, [cell.strip("[]") for cell in header])


def write_page(
    path: FileName, heading: str, title: str, notes: Sequence[str], body: list[str]
) -> None:
    parts = [f"<h1>{escape(heading)}</h1>", f'<p class="source">{escape(title)}</p>']
    if notes:
        items = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys(notes))
        parts.append(f'<ul class="notes">{items}</ul>')
    page = (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(heading)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts + body)
        + f"\n<footer>spjax {__version__}</footer></body></html>\n"
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8", "replace")


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), kind: str = "") -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)] * bool(header)
    for name, *cells in rows:
        lines.append(f"<th>{escape(name)}</th>" + "".join(f"<td>{escape(c)}</td>" for c in cells))
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="wide"><table class="{kind}">{body}</table></div>'
