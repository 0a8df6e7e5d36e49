"""A Markdown extension that renders formulas as MathML, so that the site needs no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _render(match: re.Match[str]) -> str:
    mathml = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
    if "\\" in mathml:
        raise ValueError(f"The formula {match[2]} has a command that cannot be rendered.")
    return mathml


class _Formulas(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_render, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Formulas(md), "mathml", 0)
