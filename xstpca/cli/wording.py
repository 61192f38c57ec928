"""The library's advice, which is in Python, as it reads on the command line."""

from __future__ import annotations

import ast
import os
import re
import shlex
from functools import cache

from xstpca.cli.parser import FIT_OPTIONS, TABLE_OPTIONS

# Phrases that become a flag as a whole.
_SWITCHES = {
    "dayfirst=True": "--day-first",
    "dayfirst=False": "--month-first",
    "skip_bad=True": "--skip-bad",
    "overwrite=True": "--overwrite",
    "standardize=True": "--standardize",
    "local=False": "--no-local",
    "robust=False": "--no-robust",
    "a date_format": "--date-format",
    "missing=[]": '--missing ""',
    "missing=[...]": "--missing TEXT",
}
# Keyword arguments whose flag has the same name and takes their value.
_FLAGGED = {
    *FIT_OPTIONS,
    *TABLE_OPTIONS,
    *("var", "at", "at_columns", "at_sheet", "over", "freq", "regions", "scheme", "folds"),
}
# Remedies that exist only in Python, and what to do in their place.
_REMEDIES = {
    r"Pass at\.chunk\(\) for a lazy result, or fewer times": "Give --at fewer places or times",
    r", or chunk the input, for a lazy result": "",
    r"Chunk the input, for a lazy result": "Give a part of the input",
    r"See model\.outliers\(\), or pass": "Pass",
    r'pass mask=data\[".*"\]\.notnull\(\)': "give xstpca predict their positions as --at",
    r"Use reindex_like": "Regrid it in the input",
    r"Open it with open_archive": "End its name in .nc",
    r"Open data with xarray instead": "Give data as INPUT, and a model as --model",
    r"Add them to the Dataset": "Add them to --at",
    r"Pass the weights as a DataArray": "Name a variable of weights",
    r" or a DataArray": "",
    r"Put them there with reindex_like, or use predict": "Regrid them, or use xstpca predict",
    r"Line them up with data\.reindex\(.*\);": "Line them up in the input;",
    r"Pass .*data\.unstack\(.*\)": "Unstack it in the input",
    r"with (where|expand_dims)\((?:[^()]|\([^()]*\))*\)": "in the input",
    r"Convert it with data\.as_numpy\(\)": "Save it as a plain array",
    r"use the model of one(?: level)?: model\.sel\(.*?\)": "give one level as the input",
    r" For distances over that terrain, .* instead\.": " Leave it out of --dims.",
    r"Raise max_nodes": "Give a smaller mask",
    r"Use the model of their level: model\.sel\(.*?\)": "Fit a model to their level alone",
    r'model\.params\["local_field"\]': "the setting",
    r"Use smooth to fill it": "Use --method fpca",
    r" For the mean of such points, average the draws of sample\.": "",
    r"first use of diagnostics or return_std": "first use of the error bars",
    r'keep of a flag: \{"quality_level": 4\}': "keep of a flag, as in --quality quality_level=4",
    r"To predict the rest, give at a time": "To predict the rest, give --at times in NetCDF",
    r"(?<=[ \"])(in|of) at(?=[ .,])(?! least| most)": r"\1 --at",
    r"(^|(?<=\. ))at (?=has|needs|lacks|must)": "--at ",
    r"without freq\b": "without --freq",
    r'Add "space" to over': "Add --over space",
    r"(?<= )None(?=[ ,.])": "none",
    r"(?<= )True or False(?=[ ,.])": "true or false",
    r"(?<= )True, False or(?= )": "true, false or",
}
# An example in Python that ends a piece of advice, which stands without it.
_EXAMPLE = re.compile(
    r", (?:as in|as with|for example with) (?:pint-xarray's )?"
    r"(?:[\w.]*\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|pandas\.\w+|convert_calendar)"
)
# The value of an argument: a dict (of dicts), a list, a string, a number, a constant, or nothing.
_LITERAL = r'\{(?:[^{}]|\{[^{}]*\})*\}|\[[^\]]*\]|"[^"]*"|\'[^\']*\'|-?[\d.]*\d|None|True|False|'
# An argument stands between spaces and punctuation. A folder such as "var=sst/" does not.
_BEFORE = r"(?<![^\s(])"
_AFTER = r"(?=[.,;:)]*(?:\s|$))"
_ARGUMENT = re.compile(
    rf"{_BEFORE}(?:{'|'.join(map(re.escape, _SWITCHES))}"
    rf"|(?P<keyword>[a-z_]+)=(?P<value>{_LITERAL})"
    # The bare name of an option: one that no prose would hold, or one that a rule is stated for.
    rf"|(?P<name>[a-z]+(?:_[a-z]+)+|^[a-z]+(?= must | say ))){_AFTER}"
)


def with_flags(text: str) -> str:
    """`Pass dims={"time": "day"}` becomes `Pass --dims time=day`."""
    text = _ARGUMENT.sub(_as_flag, _EXAMPLE.sub("", text))
    for pattern, remedy in _REMEDIES.items():
        text = re.sub(pattern, remedy, text)
    return text


@cache
def _other_options() -> frozenset[str]:
    """Those that `--option` takes."""
    from xstpca._options import FitOptions

    return frozenset(FitOptions.__annotations__)


def _as_flag(match: re.Match[str]) -> str:
    if os.path.lexists(match[0]):  # a file's name that only looks like an argument
        return match[0]
    name = match["keyword"] or match["name"]
    if name is None:
        return _SWITCHES[match[0]]
    value = _spelled(match["value"] or "")
    if name in _FLAGGED:
        flag = "--" + name.replace("_", "-")
        return f"{flag} {shlex.quote(value)}" if value else flag
    if name in _other_options():
        return f"--option {shlex.quote(f'{name}={value}') if value else name}"
    return match[0]


def _spelled(text: str) -> str:
    """`{"qc": {"keep": [0, 1]}}` becomes `qc=keep:0,1`."""

    def spelled(value: object, sign: str) -> str:
        if isinstance(value, dict):
            return ",".join(f"{key}{sign}{spelled(entry, ':')}" for key, entry in value.items())
        if isinstance(value, list):
            return ",".join(spelled(entry, sign) for entry in value)
        if value is None or isinstance(value, bool):
            return str(value).lower()
        return "..." if value is ... else str(value)

    try:
        return spelled(ast.literal_eval(text), "=")
    except (ValueError, SyntaxError):
        return text
