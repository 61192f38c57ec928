"""The command's arguments and help."""

from __future__ import annotations

import argparse
import ast
import re
import sys
from typing import Any, NoReturn

from xstpca._version import __version__

# The flags that are passed on, under the same names, to `fit` and to `read_stations`.
FIT_OPTIONS = (
    *("method", "n_modes", "mask", "weights", "covariates", "pretransform", "standardize"),
    *("local", "validation", "period", "smoothing", "random_state", "dims", "quality", "bounds"),
)
TABLE_OPTIONS = (
    *("positions", "columns", "sheet", "encoding", "decimal", "dayfirst", "date_format"),
    *("missing", "below_detection", "duplicates"),
)

_EXAMPLES = """\
examples:
  xstpca demo
  xstpca info 'sst_*.nc'
  xstpca fill 'sst_*.nc' --var sst -o filled.nc
  xstpca fit 'sst_*.nc' --var sst -o model.nc --workers 4 --memory-limit 2GB
  xstpca fill 'sst_*.nc' --model model.nc -o filled/ --per-file
  xstpca fill samples.csv --positions sites.csv -o filled.nc
"""


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Join a value such as -2,40 to its flag, since argparse would take it for a flag."""
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            if words[-1:] == ["--bounds"] and re.match(r"-[\d.]", word):
                words[-1] += f"={word}"
            else:
                words.append(word)
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xstpca: error: {message}. See {self.prog} --help.\n")


class _KeyValueAction(argparse.Action):
    """KEY=VALUE, repeated or joined by commas, as a dict. A repeated key gathers a list."""

    def __call__(self, parser: Any, args: Any, text: Any, flag: str | None = None) -> None:
        pairs = dict(getattr(args, self.dest, {}))
        # A comma starts a new pair only before KEY=; any other belongs to a value.
        for pair in re.split(r",(?=[^,=]+=)", text):
            key, equals, value = (word.strip() for word in pair.partition("="))
            if not (key and equals and value):
                parser.error(f"{flag} takes {self.metavar}, not {text!r}")
            if self.dest == "columns":
                pairs[key] = [*pairs.get(key, []), value]
            elif self.dest == "quality":
                pairs[key] = _with_conditions(pairs.get(key), value)
            else:
                pairs[key] = value if self.dest == "dims" else _literal(value)
        setattr(args, self.dest, pairs)


def _with_conditions(earlier: Any, text: str) -> Any:
    """`4`, or conditions such as `max:1` and `keep:0,1`, which add to a flag's earlier ones."""
    if not re.match(r"\w+:", text):
        return _literal(text)
    if not isinstance(earlier, int | float | dict | None):
        return earlier  # no rule, which reading the data will say
    conditions = {"min": earlier} if isinstance(earlier, int | float) else dict(earlier or {})
    for clause in re.split(r",(?=\w+:)", text):
        condition, _, listed = clause.partition(":")
        values = [_literal(word.strip()) for word in listed.split(",")]
        takes_list = condition in ("keep", "clear") or len(values) > 1
        conditions[condition] = values if takes_list else values[0]
    return conditions


def _literal(text: str) -> Any:
    """A number, a tuple, True, False or None where the text spells one; else the text."""
    try:
        return ast.literal_eval(text.title() if text in ("none", "true", "false") else text)
    except (ValueError, SyntaxError):
        return text


def _bounds(text: str) -> Any:
    """LOW,HIGH, either of which may be empty or "none"; or "auto", or "none"."""
    if text in ("auto", "none"):
        return _literal(text)
    ends = tuple(_literal(end.strip() or "none") for end in text.split(","))
    if len(ends) != 2 or not all(isinstance(end, int | float | None) for end in ends):
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH as in 0,1 or 0,none, not {text!r}")
    return ends


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xstpca",
        description="Principal components and gap filling for incomplete space-time data.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"xstpca {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        return subparser

    demo = command("demo", "simulate a cloudy lake, fill it, score the result and plot it")
    _add_output(demo, "FOLDER", "where to write (default: xstpca-demo)", required=False)

    info = command("info", "say how the input is understood, and how much is missing")
    _add_input(info)

    fit = command("fit", "fit a model and save it")
    _add_output(fit, "MODEL.nc", "the model file to write")
    _add_input(fit)
    _add_fit(fit)

    fill = command("fill", "fill the gaps, and write values, standard deviations and flags")
    _add_output(fill, "PATH", "a .nc file or .zarr store; with --per-file, a folder")
    add = fill.add_argument
    add("--model", metavar="MODEL.nc", help="a saved model; without it, one is fitted first")
    add("--per-file", action="store_true", help="one output for each input; resumes if run again")
    add("--draws", type=_positive, metavar="N", help="also write N equally likely complete fills")
    add("--format", choices=("netcdf", "zarr"), help="default: zarr if PATH ends in .zarr")
    _add_input(fill)
    _add_fit(fill)

    for subparser in (info, fit, fill):
        _add_tables(subparser)
        _add_computing(subparser)
    return parser


def _add_output(
    parser: argparse.ArgumentParser, name: str, text: str, required: bool = True
) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar=name, required=required, help=text)
    add("--overwrite", action="store_true", help="replace earlier output; never an input")


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input", argument_default=argparse.SUPPRESS).add_argument
    add("inputs", nargs="+", metavar="INPUT", help="NetCDF, Zarr, CSV or Excel; patterns; a folder")
    add(
        "--var",
        action="append",
        default=[],
        metavar="NAME",
        help="the variable; repeat it for several species (default for a table: all)",
    )
    add(
        "--dims",
        action=_KeyValueAction,
        metavar="ROLE=NAME",
        help="name the time, station, species, x, y",
    )
    add(
        "--quality",
        action=_KeyValueAction,
        metavar="FLAG=RULE",
        help="what to keep: 4 (at least), max:1, keep:0,1 or clear:CLDICE; values or flag meanings",
    )
    add("--skip-bad", action="store_true", default=False, help="leave out damaged or unlike files")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    about = "What is not given is chosen from the data."
    group = parser.add_argument_group("model", about, argument_default=argparse.SUPPRESS)
    add = group.add_argument
    add("--method", help="fpca, fts, smc, dineof, pca, ...")
    add("--n-modes", type=_literal, metavar="N", help="a number, or a share of variance like 0.95")
    add("--mask", metavar="NAME", help="a variable that is non-zero inside the domain")
    add("--weights", metavar="NAME", help="a variable, or coslat")
    add("--covariates", action="append", metavar="NAME", help="repeat it for several")
    scales = "log", "log10", "log1p", "sqrt", "asinh"
    add("--pretransform", choices=scales, help="fit on this scale")
    add(
        "--bounds",
        type=_bounds,
        metavar="LOW,HIGH",
        help="limits of filled values, as in 0,1 or 0,none; or none (default: auto)",
    )
    add("--standardize", action="store_true", help="scale each species to unit variance")
    add("--no-local", dest="local", action="store_false", help="modes alone: faster, less exact")
    add("--validation", choices=("gaps", "random"), help="what tuning hides (default: gaps)")
    add("--period", type=_literal, help="year, day or none")
    add("--smoothing", type=_literal, metavar="SPACE[,TIME]", help="the penalties of fpca")
    add("--random-state", type=int, metavar="SEED", help="default: 0")
    add(
        "--option",
        action=_KeyValueAction,
        metavar="NAME=VALUE",
        help="any other option of the method",
    )


def _add_tables(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("station tables", argument_default=argparse.SUPPRESS)
    add = group.add_argument
    add("--positions", metavar="TABLE", help="a table of station codes and positions")
    add(
        "--columns",
        action=_KeyValueAction,
        metavar="ROLE=HEADING",
        help="name the station, time, lat, lon, x, y, species, value, units or instrument",
    )
    add("--sheet", metavar="NAME", help="the workbook's sheet of measurements")
    add("--encoding", metavar="NAME", help="a code page, such as cp1251")
    add("--decimal", metavar="MARK", help="the decimal mark: a point or a comma")
    add("--day-first", dest="dayfirst", action="store_true", help="01/02/2024 is 1 February")
    add("--month-first", dest="dayfirst", action="store_false", help="01/02/2024 is 2 January")
    add("--date-format", metavar="FORMAT", help="as for strptime: '%%d.%%m.%%Y'")
    add("--missing", action="append", metavar="TEXT", help="what marks a gap; repeat it for more")
    add(
        "--below-detection",
        choices=("half", "limit", "zero", "missing"),
        help="what <0.5 becomes (default: half)",
    )
    add(
        "--duplicates",
        choices=("mean", "first", "error"),
        help="for two values at one place and time (default: mean)",
    )


def _add_computing(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("computing", "By default, threads of this process.")
    add = group.add_argument
    add("--workers", type=_positive, metavar="N", help="start N worker processes on this machine")
    add("--threads", type=_positive, metavar="N", help="threads in this process, or in each worker")
    add("--memory-limit", metavar="SIZE", help="for each worker, as in 2GB")
    add(
        "--scheduler", metavar="ADDRESS", help="use a running dask cluster that sees the same files"
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="progress bars (default: on a terminal)",
    )
