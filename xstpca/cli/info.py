"""The command `info`: how the input is understood, and how much of it is missing."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from xstpca.cli.computing import computing
from xstpca.cli.inputs import given_options, input_files, open_inputs, split_names
from xstpca.cli.messages import counted, for_the_shell, say
from xstpca.io.tables.names import listing
from xstpca.io.tables.options import ChangeLog
from xstpca.io.tables.uses import LEFT_OUT
from xstpca.layout import ugrid
from xstpca.layout.calendars import holds_dates, read_time
from xstpca.layout.detect import Roles, choose_variables, data_variables
from xstpca.layout.packing import physical
from xstpca.layout.read import Reading

# Enough for a usual list of species, without flooding the terminal.
_MOST_SPECIES_LISTED = 30
_MOST_COLUMNS_LISTED = 100


def info(args: Namespace) -> None:
    with computing(args):
        log = ChangeLog()
        try:
            archive = open_inputs(args, log)
        finally:  # the roles may be what explains an error
            _say_column_uses(log)
        ds = archive.dataset
        asked = split_names(args.var, archive)
        names = [choose_variables(ds, name)[0] for name in asked]
        if not names:
            names = data_variables(ds) or list(choose_variables(ds, None))
        n_files = len(archive.parts or input_files(args))
        say(f"{counted(n_files, 'file')}, {format_bytes(ds.nbytes)} unpacked")
        if not archive.parts:
            for line in ds.attrs["history"].splitlines()[1:]:
                say(for_the_shell(line))
        names_by_dims: dict[tuple, list[str]] = {}
        for name in names:
            names_by_dims.setdefault(ds[name].dims, []).append(name)
        failures = []
        for group in names_by_dims.values():
            error = _report(ds, group, args)
            if error:
                failures.append(error)
    other_names = [str(name) for name in ds.data_vars if name not in names]
    if other_names:
        say(f"\nOther variables: {', '.join(other_names)}")
    if len(failures) == len(names_by_dims):
        raise failures[0]


def _say_column_uses(log: ChangeLog) -> None:
    """Once for all the tables that are alike."""
    sources_by_uses: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for source, uses in log.column_uses:
        sources_by_uses.setdefault(tuple(uses.items()), []).append(source)
    for pairs, sources in sources_by_uses.items():
        others = f" and {counted(len(sources) - 1, 'more table')}" if len(sources) > 1 else ""
        say(f"Columns of {sources[0]}{others}")
        headings_by_use: dict[str, list[str]] = {}
        for heading, use in sorted(pairs, key=lambda pair: pair[1] == LEFT_OUT):
            headings_by_use.setdefault(use, []).append(heading)
        width = max(map(len, headings_by_use))
        for use, headings in headings_by_use.items():
            say(f"  {use:<{width}}  {listing(headings, _MOST_COLUMNS_LISTED)}")
        say("")


def _report(ds: xr.Dataset, names: Sequence[str], args: Namespace) -> ValueError | None:
    """Describe variables with the same dimensions. Return the error, if one cut that short."""
    sizes = ", ".join(f"{dim}: {size:,}" for dim, size in ds[names[0]].sizes.items())
    say(f"\n({sizes})")
    try:
        reading = Reading(tuple(names[:1]), dims=getattr(args, "dims", {}))
        ds = reading.with_fixed_positions(ds)
        roles = reading.roles(ds)
        for role, text in _describe(ds, names[0], roles):
            say(f"  {role:<9} {text}")
        width = max(9, *map(len, names))
        for name in names:
            gaps = ds.stpca.gaps(name, **given_options(args, ["dims", "quality"]))
            say(f"  {name:<{width}} {_summary(ds[name], gaps)}")
    except ValueError as error:
        say(f"  {', '.join(names)}: {for_the_shell(error)}")
        return error
    return None


def _describe(ds: xr.Dataset, name: str, roles: Roles) -> Iterator[tuple[str, str]]:
    where = "no positions"
    if roles.x is not None:
        where = ", ".join(_extent(ds[axis]) for axis in (roles.y, roles.x) if axis is not None)
    kind = "grid" if roles.is_grid else "stations" if ugrid.mesh_of(ds, name) is None else "mesh"
    yield kind, f"{', '.join(roles.horizontal)}: {where}"
    if roles.z is not None:
        yield "z", _extent(ds[roles.z])
    if roles.time_coordinate is not None:
        yield "time", _time_span(ds[roles.time_coordinate])
    if roles.species is not None:
        species = listing(ds[roles.species].values.tolist(), _MOST_SPECIES_LISTED)
        yield "species", f"{roles.species}: {species}"
    if roles.levels:
        yield "levels", f"{', '.join(roles.levels)}, fitted one by one"


def _extent(position: xr.DataArray) -> str:
    values = physical(position.variable, position.name).to_numpy()
    units = str(position.attrs.get("units", ""))
    units = "" if units.startswith("degree") else units
    return f"{position.name} {np.nanmin(values):.7g} to {np.nanmax(values):.7g} {units}".strip()


def _time_span(coordinate: xr.DataArray) -> str:
    time = read_time(coordinate)
    labels = np.atleast_1d(coordinate.to_numpy())
    order = np.argsort(time.days)
    text = f"{coordinate.name}: {_to_the_minute(labels[order[0]])}"
    if time.size > 1:
        text += f" to {_to_the_minute(labels[order[-1]])}"
    if time.size > 1 and holds_dates(coordinate) and time.calendar is not None:
        days = time.take(order).spacing
        spacing = f"{days:.3g} d" if days >= 1 else f"{24 * days:.3g} h"
        text += f", usually every {spacing}"
    if time.calendar not in (None, "standard"):
        text += f", {time.calendar} calendar"
    return text


def _to_the_minute(date: object) -> str:
    """The date with its hour and minute, unless those are midnight."""
    text = str(date).replace("T", " ")
    return text[: len("YYYY-MM-DD hh:mm")].removesuffix(" 00:00")


def _summary(array: xr.DataArray, gaps: xr.Dataset) -> str:
    units = f"[{array.attrs['units']}] " if array.attrs.get("units") else ""
    domain = gaps["domain"]
    n_inside = int(domain.sum())
    if not n_inside:
        return f"{units}no valid value"
    # Each level has a share of its own, which counts by the size of its domain.
    level_shares = np.atleast_1d(gaps["overall"].to_numpy())
    level_sizes = domain.sum(set(domain.dims) - set(gaps["overall"].dims))
    missing_inside = np.average(level_shares, weights=np.atleast_1d(level_sizes.to_numpy()))
    missing_overall = 1 - (1 - missing_inside) * n_inside / domain.size
    text = f"{units}{missing_overall:.1%} missing"
    if "by_time" not in gaps:
        return text
    if n_inside < domain.size and gaps["by_time"].size > 1:
        text += f"; {missing_inside:.1%} missing at the {counted(n_inside, 'place')} ever observed"
    n_empty = int((gaps["by_time"] == 1).sum())
    if n_empty:
        text += f"; {counted(n_empty, 'empty step')}"
    return text
