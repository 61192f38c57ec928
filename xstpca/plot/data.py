"""A model as its figures see it: names, units, and the user's selections as positions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xstpca.layout.axes import Part
from xstpca.layout.calendars import dates_like, read_time
from xstpca.layout.cube import Cube
from xstpca.layout.labels import Data, Labels
from xstpca.layout.new_data import Layout, read_like
from xstpca.layout.scaling import LOGS
from xstpca.layout.text import data_units, date_text, model_units, plain
from xstpca.plot.maps import Map, east_text, north_text, units_of
from xstpca.plot.panels import literal, name_ticks, no_such, quantity
from xstpca.plot.slices import map_of
from xstpca.plot.stations import LabelChoice, Stations
from xstpca.plot.time_axes import date_axis
from xstpca.plot.view import ModelView

# Above this many values, data in memory are filled in chunks, and only where they are drawn.
_MOST_FILLED_AT_ONCE = 2_000_000
# Small chunks, so that little is filled besides what is drawn.
_CHUNK_BYTES = "8MiB"
# A share of variance below this would round to one digit, so its title gets a decimal.
_WHOLE_PERCENT_FROM = 0.095
# A place further from the map than this share of its extent is refused: (lat, lon), most likely.
_PLACE_MARGIN = 0.5


def as_list(value: Any) -> list[Any]:
    """A selection of one label or several, as a list."""
    if isinstance(value, xr.DataArray):
        value = value.values
    if isinstance(value, list | tuple | range) or np.ndim(value) > 0:
        return list(value)
    return [value[()] if isinstance(value, np.ndarray) else value]


def arranged(array: Part, *roles: str) -> np.ndarray:
    """The values with one axis for each of ``roles``; of length one where ``array`` has none."""
    absent = [role for role in roles if role not in array.roles]
    all_roles = [*array.roles, *absent]
    values = np.asarray(array.values).reshape(*array.values.shape, *[1] * len(absent))
    return values.transpose([all_roles.index(role) for role in roles])


def _position(label: Any, names: list[str], noun: str) -> int:
    text = date_text(as_list(label)[0])
    if text in names:
        return names.index(text)
    raise no_such(noun, label, names)


@dataclass(frozen=True)
class PlotData:
    """``layout`` and ``cube`` are those of the fitted data or, if ``is_new``, of other data."""

    model: ModelView
    layout: Layout
    cube_or_none: Cube | None
    is_new: bool = False
    labelled: LabelChoice = False

    @classmethod
    def of(
        cls, model: ModelView, data: Data | None = None, labelled: LabelChoice = False
    ) -> PlotData:
        if data is None:
            return cls(model, model.layout, model.cube, labelled=labelled)
        new_data = read_like(data, model.layout, model.modes.portable)
        layout = replace(model.layout, axes=new_data.cube.axes, labels=new_data.labels)
        return cls(model, layout, new_data.cube, is_new=True, labelled=labelled)

    @property
    def labels(self) -> Labels:
        return self.layout.labels

    @property
    def params(self) -> dict[str, Any]:
        return self.model.params

    @cached_property
    def map(self) -> Map:
        return map_of(self.layout.axes.space, self.layout.axes.inside, self.labels, self.labelled)

    @property
    def cube(self) -> Cube:
        if self.cube_or_none is None:
            raise ValueError("A saved model holds no copy of a grid. Pass it to the plot as data.")
        return self.cube_or_none

    @property
    def observed(self) -> Any:
        """Shape (time, species, row, column), in the input's units; lazy if it was."""
        return self.cube.values if self.cube.total is None else self.cube.measured

    def filled(self, with_std: bool) -> list[Any]:
        """The filled data, laid out alike, and if wanted their standard deviation."""
        cube = self.cube
        if not cube.is_lazy and cube.values.size > _MOST_FILLED_AT_ONCE:
            cube = replace(
                cube, values=dask.array.from_array(cube.values, _CHUNK_BYTES, name=False)
            )
        return self.model.fill(cube, with_std, self.is_new)

    def mode_indices(self, modes: Any, n_default: int) -> list[int]:
        """Positions of the modes asked for; by default the first ``n_default``."""
        n_modes = self.params["n_modes"]
        numbers = list(range(1, min(n_modes, n_default) + 1)) if modes is None else as_list(modes)
        are_valid = all(isinstance(k, Integral) and 1 <= int(k) <= n_modes for k in numbers)
        if not numbers or not are_valid:
            raise ValueError(f"modes must be numbers from 1 to {n_modes}, not {modes!r}.")
        return [int(k) - 1 for k in numbers]

    @cached_property
    def variance_shares(self) -> np.ndarray:
        """Shape (mode, species) where each species has modes of its own, else (mode, 1)."""
        shares = self.model.modes.variance_shares(self.model.layout.axes)
        return arranged(shares, "mode", "species")

    def mode_title(self, mode: int, species_index: int = 0) -> str:
        share = self.variance_shares[mode, min(species_index, self.variance_shares.shape[1] - 1)]
        percent = f"{share:.0%}" if share >= _WHOLE_PERCENT_FROM else f"{share:.1%}"
        return f"Mode {mode + 1} ({percent})"

    def species_indices(self, species: Any, n_default: int) -> list[int]:
        """Positions of the species asked for; by default the first ``n_default``."""
        names = [plain(name) for name in self.layout.axes.species]
        if species is None:
            return list(range(min(n_default, len(names))))
        if not as_list(species):
            raise ValueError("species is empty. Name at least one, or leave it out.")
        return [_position(str(label), names, "species") for label in as_list(species)]

    def species_index(self, species: Any) -> int:
        """The position of a single species; by default the first."""
        indices = self.species_indices(species, 1)
        if len(indices) > 1:
            raise ValueError(f"This figure shows one species at a time, not {species!r}.")
        return indices[0]

    def species_title(self, species_index: int) -> str:
        """Its name, or nothing if the data have no species."""
        axes = self.layout.axes
        return literal(axes.species[species_index]) if axes.has_species else ""

    def _value_name(self, species_index: int = 0) -> str:
        labels = self.labels
        axes = self.layout.axes
        if axes.has_species and not labels.as_dataset:
            return axes.species[species_index]
        variable = labels.variables[species_index]
        return str(variable.attrs.get("long_name") or variable.name or "value")

    def value_label(self, species_index: int, width: int = 30) -> str:
        units = data_units(self.layout, species_index)
        return quantity(self._value_name(species_index), units, width)

    def is_logarithmic(self, species_index: int) -> bool:
        return self.layout.scaling.transforms[species_index] in LOGS

    def working_units(self, species_index: int | None = None) -> str:
        """The units of scores."""
        if self.params["standardize"]:
            return "standardized"
        return model_units(self.layout, species_index)

    def labels_along(self, dim: str) -> np.ndarray:
        """The labels of one dimension in the package's order; positions if it has none."""
        coords = self.labels.coords
        if dim in coords:
            return np.asarray(self.labels.arrange(coords[dim], [dim]))
        return self.labels.orders.get(dim, np.arange(self.labels.sizes[dim]))

    @cached_property
    def times(self) -> np.ndarray:
        """The labels of the steps (of one sample), ascending, with encoded dates decoded."""
        roles = self.labels.roles
        time = self.layout.axes.time
        if roles.time_coordinate is None or time is None:
            return np.zeros(1)
        if roles.time_coordinate not in self.labels.coords:
            return np.arange(self.labels.sizes[str(roles.time)])
        coordinate = self.labels.coords[roles.time_coordinate]
        if time.calendar is not None and coordinate.dtype.kind in "iuf":
            return dates_like(time.days, coordinate)
        return np.sort(np.atleast_1d(coordinate.values))

    @property
    def has_time(self) -> bool:
        return self.labels.roles.time_coordinate is not None

    def time_text(self, step: int) -> str:
        """The label of a step, with its hour only where steps are less than a day apart."""
        text = date_text(self.times[step])
        time = self.layout.axes.time
        if time is None or time.calendar is None:
            short = f"{self.times[step]:.6g}" if self.times.dtype.kind == "f" else text
            return literal(f"{self.labels.roles.time_coordinate} {short}")
        return text.split()[0] if time.spacing >= 1 else text

    def steps(self, time: Any) -> np.ndarray:
        """The steps that a label or a slice selects; for a time between steps, the nearest."""
        times = self.times
        if time is None:
            return np.arange(len(times))
        if not self.has_time:
            raise ValueError("These data have no time. Leave time out.")

        def year_as_text(label: Any) -> Any:
            is_year = isinstance(label, Integral) and times.dtype.kind in "MO"
            return f"{int(label):04d}" if is_year else label

        index = xr.DataArray(np.arange(len(times)), {"time": times})
        is_span = isinstance(time, slice)
        if is_span:
            wanted = slice(year_as_text(time.start), year_as_text(time.stop))
        else:
            wanted = year_as_text(time)
        selected = np.zeros(0, int)
        with suppress(KeyError, TypeError, ValueError):
            selected = np.ravel(index.sel(time=wanted))
        if not selected.size and not is_span:
            with suppress(KeyError, TypeError, ValueError):
                distinct = index.drop_duplicates("time")
                # One of these raises outside the record, where "nearest" would pick an end.
                for method in ("ffill", "bfill"):
                    distinct.sel(time=wanted, method=method)
                selected = np.ravel(distinct.sel(time=wanted, method="nearest"))
        if not selected.size:
            raise ValueError(
                f"time={time!r} selects nothing from a record that runs from "
                f"{date_text(times[0])} to {date_text(times[-1])}. Give a label, as for sel."
            )
        return selected

    def sample(self, sample: Any) -> tuple[int, str]:
        """The first step of one entry of ``sample_dim``, and its name."""
        dim = self.labels.roles.sample
        if dim is None:
            if sample is not None:
                raise ValueError("This model was fitted without sample_dim. Leave sample out.")
            return 0, ""
        names = [date_text(label) for label in self.labels_along(dim)]
        position = 0 if sample is None else _position(sample, names, dim)
        return position * len(self.times), literal(f"{dim} {names[position]}")

    def time_axis(self, ax: Axes, times: np.ndarray | None = None) -> np.ndarray:
        """Prepare the x axis for ``times``, by default the steps, and return where they lie."""
        times = self.times if times is None else times
        if times.dtype.kind == "M":
            ax.xaxis.update_units(times)
            date_axis(ax, None)
            return times
        if times.dtype.kind == "O":
            date_axis(ax, times[0].calendar)
            return read_time(xr.DataArray(times)).days
        name = str(self.labels.roles.time_coordinate)
        if times.dtype.kind == "m":
            ax.set_xlabel(quantity(name, "days"))
            return np.asarray(times / np.timedelta64(1, "D"))
        ax.set_xlabel(quantity(name, units_of(self.labels, name), 60))
        return times

    def score_axis(self, ax: Axes, scores: Part) -> np.ndarray:
        """As ``time_axis``, for what ``scores`` run along: steps, cycles or samples."""
        if scores.period == "day":
            coordinate = self.labels.coords[str(self.labels.roles.time_coordinate)]
            days = scores.coords["cycle"].astype(float)
            return self.time_axis(ax, dates_like(days, coordinate))
        dim = self.labels.roles.sample
        if scores.period is None and dim is None:
            return self.time_axis(ax)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if dim is None:
            ax.ticklabel_format(axis="x", useOffset=False)
            ax.set_xlabel("Year")
            return scores.coords["cycle"]
        names = self.labels_along(dim)
        n_scores = len(arranged_scores(scores))
        ax.set_xlabel(literal(dim))
        if n_scores == len(names):
            name_ticks(ax.xaxis, [date_text(name) for name in names], 5)
        return np.arange(n_scores)

    def place_index(self, place: Any) -> int:
        """Of a station by its code or name, or of the place in the domain nearest to (x, y)."""
        n_coordinates = 2, self.layout.axes.space.n_coordinates
        if isinstance(place, tuple | list) and len(place) in n_coordinates and not self.map.is_line:
            return self._nearest_place(place)
        if self.labels.roles.depth_dim is not None:
            raise ValueError(f"In a volume, give the place as (x, y, z), not {place!r}.")
        if self.map.is_grid:
            raise ValueError(f"On a grid, give the place as (x, y) or (lon, lat), not {place!r}.")
        station = Stations(self.labels).index(place)
        if not self.layout.axes.inside[station]:
            raise ValueError(f"Station {place!r} is outside the model's domain. Choose another.")
        return station

    def _nearest_place(self, place: Any) -> int:
        space = self.layout.axes.space
        coordinates = np.array([place], float)
        x, y = coordinates[0, :2]
        extent = self.map.extent
        low, high = extent + np.ptp(extent, axis=0) * [[-_PLACE_MARGIN], [_PLACE_MARGIN]]
        on_map = np.array([self.map.near_middle(x) if space.geographic else x, y])
        if not ((low <= on_map) & (on_map <= high)).all():
            order = "(longitude, latitude)" if space.geographic else "(x, y)"
            raise ValueError(f"{place!r} lies far from the data. Give the place as {order}.")
        point = space.embedded(coordinates)
        inside = np.flatnonzero(self.layout.axes.inside)
        distances = np.linalg.norm(space.points(inside)[:, : point.size] - point, axis=1)
        return int(inside[distances.argmin()])

    def place_title(self, place: int) -> str:
        space = self.layout.axes.space
        texts = []
        if len(self.labels.roles.space) == 1:
            texts.append(
                literal(f"{self.labels.roles.space[0]} {Stations(self.labels).title(place)}", 60)
            )
        if not self.map.is_line:
            x, y, *z = space.coordinates(np.array([place]))[0]
            degrees = f"{north_text(round(y, 2))}, {east_text(round(x, 2))}"
            texts.append(degrees if space.geographic else f"x = {x:.7g}, y = {y:.7g}")
            texts[-1] += "".join(f", {literal(self.labels.roles.z)} = {level:g}" for level in z)
        return texts[0] + "".join(f" ({text})" for text in texts[1:])


def arranged_scores(scores: Part) -> np.ndarray:
    """Scores of shape (row, place, mode, species). A row is a cycle, a sample or a step."""
    row_role = next((role for role in ("cycle", "sample") if role in scores.roles), "time")
    return arranged(scores, row_role, "place", "mode", "species")
