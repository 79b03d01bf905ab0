"""A MkDocs hook that finishes each page's HTML.

It turns TeX into MathML, which browsers draw with no script and no download.
"""

import html
import logging
import re

from math_core import LatexError, LatexToMathML

log = logging.getLogger("mkdocs.hooks.rendering")

CONVERTER = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)
# Punctuation is caught with its formula, so that no line starts with it.
FORMULA = re.compile(
    r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<tex>.*?)\\[)\]]</(?P=tag)>'
    r"(?P<stop>[.,;:)]*)",
    re.DOTALL,
)
CELL = re.compile(r"<td\b.*?</td>", re.DOTALL)
CODE = re.compile(r"<code>[^<]{30,}</code>")
BEFORE_A_UNIT = re.compile(r"(?<=\d) (?=(?:ms|s|MB|GB)\b)")
PRINTED = re.compile(r'<div class="language-text .*?</div>', re.DOTALL)


def with_mathml(found, page):
    is_displayed = found["tag"] == "div"
    tex = html.unescape(found["tex"])
    try:
        formula = CONVERTER.convert_with_local_state(tex, displaystyle=is_displayed)
    except LatexError as error:
        log.warning(f"{page.file.src_uri}: cannot render {tex}: {error}")
        return found[0]
    if is_displayed:
        return f'<div class="equation">{formula}</div>'
    return f'<span class="formula">{formula}{found["stop"]}</span>'


def wrapped_if_prose(printed):
    """Printed sentences may wrap on a narrow screen. Aligned columns must scroll."""
    has_columns = "  " in printed[0]
    return printed[0] if has_columns else printed[0].replace('class="', 'class="prose ', 1)


def tidied(cell):
    # GitHub needs a backslash before a bar in a table's code, and Python-Markdown would show it.
    text = cell[0].replace("\\|", "|")
    # A long call may break after its bracket, which leaves room for the other columns.
    text = CODE.sub(lambda code: code[0].replace("(", "(<wbr>").replace("<wbr>)", ")"), text)
    return BEFORE_A_UNIT.sub("&nbsp;", text)


def on_page_content(content, page, **_):
    content = FORMULA.sub(lambda found: with_mathml(found, page), content)
    content = PRINTED.sub(wrapped_if_prose, content)
    return CELL.sub(tidied, content)
