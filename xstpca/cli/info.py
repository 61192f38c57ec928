"""The command `info`: how the input is understood, and how much of it is missing."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from xstpca.cli.computing import computing
from xstpca.cli.inputs import given, open_inputs, split_names
from xstpca.cli.messages import count, for_the_shell, say
from xstpca.io.archive import list_files
from xstpca.io.tables.names import listing
from xstpca.layout.calendars import holds_dates, read_time
from xstpca.layout.detect import Roles, choose_variables, data_variables
from xstpca.layout.packing import physical
from xstpca.layout.read import Reading


def info(args: Namespace) -> None:
    with computing(args):
        archive = open_inputs(args)
        ds = archive.dataset
        asked = split_names(args.var, archive)
        names = [choose_variables(ds, name)[0] for name in asked] or data_variables(ds)
        names = names or list(choose_variables(ds, None))
        n_files = len(archive.parts or list_files(args.inputs))
        say(f"{count(n_files, 'file')}, {format_bytes(ds.nbytes)} unpacked")
        if not archive.parts:
            for line in ds.attrs["history"].splitlines()[1:]:
                say(line)
        groups: dict[tuple, list[str]] = {}
        for name in names:
            groups.setdefault(ds[name].dims, []).append(name)
        failures = [error for group in groups.values() if (error := _report(ds, group, args))]
    if others := [str(name) for name in ds.data_vars if name not in names]:
        say(f"\nOther variables: {', '.join(others)}")
    if len(failures) == len(groups):
        raise failures[0]


def _report(ds: xr.Dataset, names: Sequence[str], args: Namespace) -> ValueError | None:
    """Print what is known of variables with the same dimensions; return what stopped that."""
    say(f"\n({', '.join(f'{dim}: {size:,}' for dim, size in ds[names[0]].sizes.items())})")
    try:
        reading = Reading(tuple(names[:1]), dims=getattr(args, "dims", {}))
        ds = reading.with_fixed_positions(ds)
        roles = reading.roles(ds)
        for role, text in _describe(ds, roles):
            say(f"  {role:<9} {text}")
        width = max(9, *map(len, names))
        for name in names:
            gaps = ds.stpca.gaps(name, **given(args, ["dims", "quality"]))
            say(f"  {name:<{width}} {_summary(ds[name], gaps)}")
    except ValueError as error:
        say(f"  {', '.join(names)}: {for_the_shell(error)}")
        return error
    return None


def _describe(ds: xr.Dataset, roles: Roles) -> Iterator[tuple[str, str]]:
    where = "no positions"
    if roles.x is not None:
        where = ", ".join(_extent(ds[name]) for name in (roles.y, roles.x) if name is not None)
    kind = "grid" if len(roles.space) == 2 else "stations"
    yield kind, f"{', '.join(roles.space)}: {where}"
    if roles.time_coordinate is not None:
        yield "time", _period(ds[roles.time_coordinate])
    if roles.species is not None:
        yield "species", f"{roles.species}: {listing(ds[roles.species].values.tolist(), 30)}"
    if roles.levels:
        yield "levels", f"{', '.join(roles.levels)}, fitted one by one"


def _extent(position: xr.DataArray) -> str:
    values = physical(position.variable, position.name).to_numpy()
    units = str(position.attrs.get("units", ""))
    units = "" if units.startswith("degree") else units
    return f"{position.name} {np.nanmin(values):.7g} to {np.nanmax(values):.7g} {units}".strip()


def _period(clock: xr.DataArray) -> str:
    time, values = read_time(clock), np.atleast_1d(clock.to_numpy())
    order = np.argsort(time.days)
    first, last = (
        str(value).replace("T", " ")[:16].removesuffix(" 00:00") for value in values[order[[0, -1]]]
    )
    text = f"{clock.name}: {first}" + (f" to {last}" if time.size > 1 else "")
    if time.size > 1 and holds_dates(clock) and time.calendar is not None:
        days = time.take(order).spacing
        text += (
            f", usually every {days:.3g} d" if days >= 1 else f", usually every {24 * days:.3g} h"
        )
    if time.calendar not in (None, "standard"):
        text += f", {time.calendar} calendar"
    return text


def _summary(array: xr.DataArray, gaps: xr.Dataset) -> str:
    units = f"[{array.attrs['units']}] " if array.attrs.get("units") else ""
    if not (places := int(gaps["domain"].sum())):
        return f"{units}no valid value"
    shares = np.atleast_1d(gaps["overall"].to_numpy())
    weights = gaps["domain"].sum(set(gaps["domain"].dims) - set(gaps["overall"].dims))
    share = np.average(shares, weights=np.atleast_1d(weights.to_numpy()))
    text = f"{units}{1 - (1 - share) * places / gaps['domain'].size:.1%} missing"
    if places < gaps["domain"].size and ("by_time" in gaps and gaps["by_time"].size > 1):
        text += f"; {share:.1%} missing at the {count(places, 'place')} ever observed"
    if "by_time" in gaps and (empty := int((gaps["by_time"] == 1).sum())):
        text += f"; {count(empty, 'empty step')}"
    return text
