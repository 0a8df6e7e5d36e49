"""An MkDocs hook that renders formulas as MathML, so that the site needs no script for them."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    def render(match: re.Match[str]) -> str:
        mathml = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        if "\\" in mathml:
            raise ValueError(f"The formula {match[2]} has a command that cannot be rendered.")
        return mathml

    return _FORMULA.sub(render, content)
