"""The command's arguments and help."""

from __future__ import annotations

import argparse
import re
import sys
from typing import Any, NoReturn

from xstpca._version import __version__
from xstpca.cli.flag_values import (
    FlagsAction,
    KeyValueAction,
    bounds,
    dimensions,
    folds,
    literal,
    positive,
)

# The flags that are passed on, under the same names, to `fit` and to `read_stations`.
FIT_OPTIONS = (
    *("method", "n_modes", "mask", "weights", "covariates", "pretransform", "standardize"),
    *("local", "validation", "period", "smoothing", "random_state", "dims", "quality", "bounds"),
    *("errors", "robust"),
)
# These hold for a table of addresses too.
SPELLING_OPTIONS = ("encoding", "decimal", "dayfirst", "date_format")
TABLE_OPTIONS = (
    *("positions", "columns", "sheet", *SPELLING_OPTIONS),
    *("missing", "below_detection", "duplicates", "flags", "station"),
)

_EXAMPLES = """\
examples:
  xstpca demo
  xstpca info 'sst_*.nc'
  xstpca fill 'sst_*.nc' --var sst -o filled.nc
  xstpca fit 'sst_*.nc' --var sst -o model.nc --workers 4 --memory-limit 2GB
  xstpca fill 'sst_*.nc' --model model.nc -o filled/ --per-file
  xstpca fill samples.csv --positions sites.csv -o filled.csv
  xstpca predict samples.csv --at homes.csv -o exposures.csv
  xstpca average 'sst_*.nc' --var sst --over space --freq MS -o monthly.csv
  xstpca validate samples.csv --scheme sites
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

    fit = command("fit", "fit a model and save it")
    _add_output(fit, "MODEL.nc", "the model file to write")

    fill = command("fill", "fill the gaps, and write values, standard deviations and flags")
    _add_output(
        fill, "PATH", ".nc or .zarr; for stations also .csv or .xlsx; with --per-file, a folder"
    )
    add = fill.add_argument
    add("--per-file", action="store_true", help="one output for each input; resumes if run again")
    add("--draws", type=positive, metavar="N", help="also write N equally likely complete fills")
    add("--all-digits", action="store_true", help="don't round maps to what their errors support")
    add("--format", choices=("netcdf", "zarr"), help="default: zarr if PATH ends in .zarr")

    predict = command("predict", "estimate values and their errors at addresses, or on a grid")
    _add_output(predict, "PATH", ".csv or .xlsx, with the table's own columns; or .nc or .zarr")
    _add_places(predict, required=True)

    average = command("average", "take means over space or time, with their standard errors")
    _add_output(average, "PATH", ".csv, .xlsx, .nc or .zarr")
    _add_means(average)
    _add_places(average, required=False)

    validate = command("validate", "hide values, fit without them, and tabulate the errors")
    _add_output(
        validate, "PATH", "also write it as .csv or .xlsx; each fold as .nc", required=False
    )
    _add_validation(validate)

    for subparser in (fill, predict, average, validate):
        about = "a saved model; without it, one is fitted first"
        if subparser is validate:
            about = "a saved model, whose settings every fold is fitted with"
        subparser.add_argument("--model", metavar="MODEL.nc", help=about)
    for subparser in (info, fit, fill, predict, average, validate):
        _add_input(subparser)
        if subparser is not info:
            _add_fit(subparser, compares=subparser is validate)
        _add_tables(subparser)
        _add_computing(subparser)
    return parser


def _add_output(
    parser: argparse.ArgumentParser, name: str, text: str, required: bool = True
) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar=name, required=required, help=text)
    add("--overwrite", action="store_true", help="replace earlier output; never an input")


def _add_places(parser: argparse.ArgumentParser, required: bool) -> None:
    about = (
        "Rows with a start and an end get their mean, and rows with a date its value. For annual "
        "or monthly means, use xstpca average with --over time and --freq."
    )
    add = parser.add_argument_group("places", about).add_argument
    add(
        "--at",
        required=required,
        metavar="TABLE_OR_GRID",
        help="a table with a row for each address, or NetCDF or Zarr with positions",
    )
    add(
        "--at-columns",
        action=KeyValueAction,
        default=argparse.SUPPRESS,
        metavar="ROLE=HEADING",
        help="name that table's lat, lon, x, y, start, end or time",
    )
    add("--at-sheet", default=argparse.SUPPRESS, metavar="NAME", help="its sheet in a workbook")


def _add_means(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--over", action="extend", type=dimensions, required=True, help="space, time or space,time")
    add("--freq", metavar="RULE", help="a mean for each period: D, MS (month), YS (year), ...")
    add("--regions", metavar="NAME", help="a variable or column of labels, for one mean each")


def _add_validation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--scheme",
        choices=("gaps", "random", "sites", "sites-first-cycle"),
        default="gaps",
        help="what to hide (default: gaps); sites shows the error at new addresses",
    )
    add("--folds", type=folds, default=5, metavar="N", help="or loo, site by site (default: 5)")


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input", argument_default=argparse.SUPPRESS).add_argument
    add("inputs", nargs="+", metavar="INPUT", help="NetCDF, Zarr or tables; patterns; a folder")
    add(
        "--var",
        action="append",
        default=[],
        metavar="NAME",
        help="the variable; repeat it for several species (default for a table: all)",
    )
    add(
        "--dims",
        action=KeyValueAction,
        metavar="ROLE=NAME",
        help="name the time, station, species, x, y",
    )
    add(
        "--quality",
        action=KeyValueAction,
        metavar="FLAG=RULE",
        help="what to keep: 4 (at least), max:1, keep:0,1 or clear:CLDICE; values or flag meanings",
    )
    add("--skip-bad", action="store_true", default=False, help="leave out damaged or unlike files")


def _add_fit(parser: argparse.ArgumentParser, compares: bool) -> None:
    about = "What is not given is chosen from the data."
    group = parser.add_argument_group("model", about, argument_default=argparse.SUPPRESS)
    add = group.add_argument
    methods = "fpca, fts, smc, dineof, pca, ..." + "; repeat it to compare several" * compares
    add("--method", action="append" if compares else "store", help=methods)
    add("--n-modes", type=literal, metavar="N", help="a number, or a share of variance like 0.95")
    add("--mask", metavar="NAME", help="a variable that is non-zero inside the domain")
    add("--weights", metavar="NAME", help="a variable, or coslat")
    add("--covariates", action="append", metavar="NAME", help="repeat it for several")
    add("--errors", metavar="NAME", help="a variable: each observation's own standard deviation")
    add("--no-robust", dest="robust", action="store_false", help="keep outliers in the fit")
    scales = "log", "log10", "log1p", "sqrt", "asinh"
    add("--pretransform", choices=scales, help="fit on this scale")
    add(
        "--bounds",
        type=bounds,
        metavar="LOW,HIGH",
        help="limits of filled values, as in 0,1 or 0,none; or none (default: auto)",
    )
    add("--standardize", action="store_true", help="scale each species to unit variance")
    add("--no-local", dest="local", action="store_false", help="modes alone: faster, less exact")
    add("--validation", choices=("gaps", "random"), help="what tuning hides (default: gaps)")
    add("--period", type=literal, help="year, day or none")
    add("--smoothing", type=literal, metavar="SPACE[,TIME]", help="the penalties of fpca")
    add("--random-state", type=int, metavar="SEED", help="default: 0")
    add(
        "--option",
        action=KeyValueAction,
        metavar="NAME=VALUE",
        help="any other option of the method",
    )


def _add_tables(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("station tables", argument_default=argparse.SUPPRESS)
    add = group.add_argument
    add("--positions", metavar="TABLE", help="a table of station codes and positions")
    add(
        "--columns",
        action=KeyValueAction,
        metavar="ROLE=HEADING",
        help="name the station, time, lat, lon, x, y, species, value, units or instrument",
    )
    add("--station", metavar="NAME", help="the site of one-site files (default: as they say)")
    add(
        "--flags",
        action=FlagsAction,
        metavar="COLUMN=KEEP,KEEP",
        help="the flags of the values to keep; or none, to keep all (default: by the usual codes)",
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
    add("--workers", type=positive, metavar="N", help="start N worker processes on this machine")
    add("--threads", type=positive, metavar="N", help="threads in this process, or in each worker")
    add("--memory-limit", metavar="SIZE", help="for each worker, as in 2GB")
    add(
        "--scheduler", metavar="ADDRESS", help="use a running dask cluster that sees the same files"
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="progress bars (default: on a terminal)",
    )
