"""Find the variables that say where places are, and read them in degrees or in one length."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from xstpca.layout.clues import (
    POSITION_KINDS,
    Evidence,
    evidence_in,
    is_a,
    is_level,
    is_time_axis,
)
from xstpca.layout.packing import physical

# In the encoding of a position whose repeats were collapsed: the dimensions that it was stored on.
STORED_DIMS = "stored_dims"
_RADIANS = ("rad", "radian", "radians")
_METRES = dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0)
_METRES |= dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0)
# Positions that differ by less than this share of their size differ by rounding alone.
_ROUNDING_SHARE = 1e-6
# Axes that miss a grid's own positions by more than this share of their extent are nominal.
_NOMINAL_SHARE = 0.01


@dataclass(frozen=True)
class Positions:
    """The names of x and y, which are longitude and latitude if ``geographic``."""

    x: str
    y: str
    geographic: bool

    def dims(self, ds: xr.Dataset) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(str, (*ds[self.y].dims, *ds[self.x].dims))))


def units_of(array: xr.DataArray | xr.Variable) -> str:
    return str(array.attrs.get("units", "")).strip().lower()


def to_common_units(units: str, geographic: bool, length: str = "") -> float:
    """The factor from ``units`` to degrees, or on a plane to the unit ``length``."""
    if geographic:
        return 180 / np.pi if units.partition("_")[0] in _RADIANS else 1.0
    return _METRES[units] / _METRES[length] if {units, length} <= set(_METRES) else 1.0


def _values(ds: xr.Dataset, name: str) -> xr.Variable:
    return physical(ds.variables[name], name).compute()


def find_positions(
    ds: xr.Dataset, over: Sequence[str], dims: Mapping[str, str], geographic: bool | None = None
) -> Positions | None:
    """The positions on the dimensions ``over``; with ``geographic``, of that kind alone.

    A projected grid's own axes outrank the 2-D latitudes that come with it. Anything real outranks
    a placeholder.
    """
    if "x" in dims or "y" in dims:
        return _named_positions(ds, dims)
    candidates = [pair for pair in _pairs(ds, over) if geographic in (None, pair.geographic)]
    ranks = {pair: _rank(ds, pair, dims) for pair in candidates}
    candidates.sort(key=ranks.__getitem__, reverse=True)
    if len(candidates) < 2:
        return candidates[0] if candidates else None
    real_pairs = (pair for pair in candidates if not _is_placeholder(ds, pair))
    best = next(real_pairs, candidates[0])
    rivals = [pair for pair in candidates if pair != best]
    for rival in rivals:
        if ranks[rival] == ranks[best] and not _is_placeholder(ds, rival):
            return _resolve_tie(ds, best, rival)
    return next((rival for rival in rivals if _is_nominal_for(ds, best, rival)), best)


def _named_positions(ds: xr.Dataset, dims: Mapping[str, str]) -> Positions:
    if "x" not in dims or "y" not in dims:
        raise ValueError('dims needs both "x" and "y", or neither.')
    x, y = dims["x"], dims["y"]
    return Positions(x, y, bool(_evidence(ds, "lon", x) and _evidence(ds, "lat", y)))


def _evidence(ds: xr.Dataset, kind: str, name: str) -> Evidence:
    """A "lon" in metres is an x, whatever its name."""
    is_length = name in ds.variables and units_of(ds.variables[name]) in _METRES
    if kind in ("lon", "lat"):
        return Evidence.NONE if is_length else evidence_in(ds, kind, name)
    as_degrees = evidence_in(ds, {"x": "lon", "y": "lat"}[kind], name)
    if is_length:
        return max(evidence_in(ds, kind, name), as_degrees)
    return Evidence.NONE if as_degrees == Evidence.CF_ATTRIBUTE else evidence_in(ds, kind, name)


def _pairs(ds: xr.Dataset, over: Sequence[str]) -> list[Positions]:
    names = [
        str(name)
        for name, variable in ds.variables.items()
        if set(variable.dims) <= set(over) and variable.dtype.kind in "iuf"
    ]
    lon, lat, x, y = (
        [name for name in names if _evidence(ds, kind, name)] for kind in POSITION_KINDS
    )
    pairs = [Positions(*pair, geographic=True) for pair in product(lon, lat)]
    pairs += [Positions(*pair, geographic=False) for pair in product(x, y)]
    return [pair for pair in pairs if pair.x != pair.y]


def _strength(ds: xr.Dataset, pair: Positions) -> int:
    east, north = ("lon", "lat") if pair.geographic else ("x", "y")
    return _evidence(ds, east, pair.x) + _evidence(ds, north, pair.y)


def _is_guess(ds: xr.Dataset, pair: Positions) -> bool:
    return _strength(ds, pair) < 2 * Evidence.NAME


def _rank(ds: xr.Dataset, pair: Positions, dims: Mapping[str, str]) -> tuple[int, ...]:
    """Higher is likelier, judged without reading any value."""
    names = pair.x, pair.y
    is_fixed = not any(is_time_axis(ds, dim, dims) for dim in pair.dims(ds))
    are_axes = all(name in ds.dims for name in names)
    is_described = are_axes and all(ds[name].attrs for name in names)
    named_as_degrees = is_a(ds, "lon", pair.x) and is_a(ds, "lat", pair.y)
    is_projected = is_described and not pair.geographic and not named_as_degrees
    return (
        is_fixed,
        not _is_guess(ds, pair),
        is_projected,
        pair.geographic,
        ds[pair.x].ndim == ds[pair.y].ndim,
        _strength(ds, pair),
        sum(name in ds.dims for name in names),
    )


def _is_placeholder(ds: xr.Dataset, pair: Positions) -> bool:
    """Whether the pair is empty, puts all places on one spot or line, or only counts them."""
    x, y = (_values(ds, name).values for name in (pair.x, pair.y))
    if np.isnan(x).all() or np.isnan(y).all():
        return True
    constant = [values for values in (x, y) if np.nanmin(values) == np.nanmax(values)]
    if len(constant) == 2 or any(values.size > 1 for values in constant):
        return True
    has_length = units_of(ds[pair.x]) in _METRES
    return not has_length and _is_index(x) and _is_index(y)


def _is_index(values: np.ndarray) -> bool:
    return values.ndim == 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_nominal_for(ds: xr.Dataset, axes: Positions, rival: Positions) -> bool:
    """Whether 1-D ``axes`` only label a curvilinear grid, whose real positions are ``rival``."""
    ndims = [ds[name].ndim for name in (axes.x, axes.y, rival.x, rival.y)]
    same_grid = ndims == [1, 1, 2, 2] and set(axes.dims(ds)) == set(rival.dims(ds))
    if not (same_grid and axes.geographic and rival.geographic) or _is_placeholder(ds, rival):
        return False
    for nominal, real in ((axes.x, rival.x), (axes.y, rival.y)):
        axis, degrees = (
            _values(ds, name) * to_common_units(units_of(ds[name]), True)
            for name in (nominal, real)
        )
        mismatch = abs((degrees - axis + 180) % 360 - 180)
        if mismatch.max() > _NOMINAL_SHARE * (axis.max() - axis.min()):
            return True
    return False


def _resolve_tie(ds: xr.Dataset, best: Positions, rival: Positions) -> Positions | None:
    """Two guesses are no positions at all; two clear pairs are for the user to choose between."""
    if _is_guess(ds, best):
        return None
    first, second = (best.x, rival.x) if best.x != rival.x else (best.y, rival.y)
    raise ValueError(
        f'{first} and {second} could each be a position. Pass dims={{"x": "{best.x}", '
        f'"y": "{best.y}"}}, or whichever is right.'
    )


def collapse_repeated_positions(
    ds: xr.Dataset, over: Sequence[Hashable], dims: Mapping[str, str]
) -> xr.Dataset:
    """``ds`` with positions that are stored again for each step or level stored once."""
    named = [dims[axis] for axis in ("x", "y") if axis in dims]
    collapsed = {}
    for name, variable in ds.variables.items():
        is_position = name in named or any(evidence_in(ds, kind, name) for kind in POSITION_KINDS)
        is_numeric = variable.dtype.kind in "iuf"
        if is_position and is_numeric and variable.ndim > 1 and set(variable.dims) <= set(over):
            repeats = [dim for dim in variable.dims if _may_repeat(ds, dim, dims)]
            fixed = _without_repeats(variable, name, repeats) if repeats else None
            if fixed is not None:
                collapsed[name] = fixed
    return ds.drop_vars(collapsed).assign_coords(collapsed) if collapsed else ds


def _may_repeat(ds: xr.Dataset, dim: Hashable, dims: Mapping[str, str]) -> bool:
    along = [name for name, variable in ds.variables.items() if variable.dims == (dim,)]
    has_times = any(is_a(ds, "time", name) or ds[name].dtype.kind == "M" for name in along)
    is_station = is_a(ds, "station", dim) or dim == dims.get("station")
    return not is_station and (has_times or is_time_axis(ds, dim, dims) or is_level(ds, dim))


def _without_repeats(
    variable: xr.Variable, name: Hashable, repeats: list[Hashable]
) -> xr.Variable | None:
    """None if the position moves. Where it is absent at some steps, the others tell."""
    values = physical(variable, name)
    ends = xr.Dataset({"low": values.min(repeats), "high": values.max(repeats)}).compute()
    low, high = ends.variables["low"], ends.variables["high"]
    if (high - low > _ROUNDING_SHARE * abs(high).max()).any():
        return None
    return xr.Variable(low.dims, low.data, values.attrs, {STORED_DIMS: variable.dims})
