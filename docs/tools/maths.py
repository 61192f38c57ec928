"""Turn the manual's LaTeX into MathML, which browsers show without scripts or a network."""

import html
import re

from latex2mathml.converter import convert

# As the extension "arithmatex" leaves it.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def _as_mathml(formula):
    tag, latex = formula.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    if "\\" in mathml:
        raise ValueError(f"A command in this formula is unknown: {latex}")
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(content, **_):
    return _FORMULA.sub(_as_mathml, content)
