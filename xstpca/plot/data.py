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

from xstpca.geometry.space import on_sphere
from xstpca.layout.axes import Part
from xstpca.layout.calendars import dates_like, read_time
from xstpca.layout.cube import Cube
from xstpca.layout.labels import Data, Labels
from xstpca.layout.new_data import Layout, read_like
from xstpca.layout.text import data_units, date_text, model_units, plain
from xstpca.plot.clocks import date_axis
from xstpca.plot.maps import Map, east_text, north_text, units_of
from xstpca.plot.panels import literal, name_ticks, quantity
from xstpca.plot.view import ModelView

# Above this many values, data in memory are filled in chunks, and only where they are drawn.
_FILLED_WHOLE, _CHUNK_BYTES = 2_000_000, "8MiB"


def as_list(value: Any) -> list[Any]:
    if isinstance(value, xr.DataArray):
        value = value.values
    several = isinstance(value, list | tuple | range) or np.ndim(value) > 0
    return list(value) if several else [value[()] if isinstance(value, np.ndarray) else value]


def arranged(part: Part, *roles: str) -> np.ndarray:
    """The values with one axis for each of ``roles``; of length one where the part has none."""
    absent = [role for role in roles if role not in part.roles]
    own = [*part.roles, *absent]
    values = np.asarray(part.values).reshape(*part.values.shape, *[1] * len(absent))
    return values.transpose([own.index(role) for role in roles])


def _position(label: Any, names: list[str], what: str) -> int:
    if (text := date_text(as_list(label)[0])) in names:
        return names.index(text)
    some = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    raise ValueError(f"There is no {what} {label!r}. Choose from: {some}.")


@dataclass(frozen=True)
class PlotData:
    """``layout`` and ``cube`` are the model's own, or those of ``new`` data."""

    model: ModelView
    layout: Layout
    held: Cube | None
    new: bool = False

    @classmethod
    def of(cls, model: ModelView, data: Data | None = None) -> PlotData:
        if data is None:
            return cls(model, model.layout, model.cube)
        read = read_like(data, model.layout, model.modes.portable)
        layout = replace(model.layout, axes=read.cube.axes, labels=read.labels)
        return cls(model, layout, read.cube, True)

    @property
    def labels(self) -> Labels:
        return self.layout.labels

    @property
    def params(self) -> dict[str, Any]:
        return self.model.params

    @cached_property
    def map(self) -> Map:
        return Map(self.layout.axes.space, self.layout.axes.inside, self.labels)

    @property
    def cube(self) -> Cube:
        if self.held is None:
            raise ValueError("A saved model holds no copy of a grid. Pass it to the plot as data.")
        return self.held

    @property
    def observed(self) -> Any:
        """Shape (time, species, row, column), in the input's units; lazy if it was."""
        return self.cube.values if self.cube.total is None else self.cube.measured

    def filled(self, with_std: bool) -> list[Any]:
        """The filled data, laid out alike, and if wanted their standard deviation."""
        cube = self.cube
        if not cube.is_lazy and cube.values.size > _FILLED_WHOLE:
            cube = replace(
                cube, values=dask.array.from_array(cube.values, _CHUNK_BYTES, name=False)
            )
        return self.model.fill(cube, with_std, self.new)

    def modes(self, modes: Any, most: int) -> list[int]:
        """Positions of the modes asked for; by default the first ``most``."""
        fitted = self.params["n_modes"]
        chosen = list(range(1, min(fitted, most) + 1)) if modes is None else as_list(modes)
        if not chosen or not all(isinstance(k, Integral) and 1 <= int(k) <= fitted for k in chosen):
            raise ValueError(f"modes must be numbers from 1 to {fitted}, not {modes!r}.")
        return [int(k) - 1 for k in chosen]

    @cached_property
    def variance_shares(self) -> np.ndarray:
        """Shape (mode, species) where each species has modes of its own, else (mode, 1)."""
        shares = self.model.modes.variance_shares(self.model.layout.axes)
        return arranged(shares, "mode", "species")

    def mode_title(self, mode: int, species: int = 0) -> str:
        share = self.variance_shares[mode, min(species, self.variance_shares.shape[1] - 1)]
        return (
            f"Mode {mode + 1} ({share:.0%})" if share >= 0.095 else f"Mode {mode + 1} ({share:.1%})"
        )

    def species(self, species: Any, most: int) -> list[int]:
        """Positions of the species asked for; by default the first ``most``."""
        names = [plain(name) for name in self.layout.axes.species]
        if species is None:
            return list(range(min(most, len(names))))
        if not as_list(species):
            raise ValueError("species is empty. Name at least one, or leave it out.")
        return [_position(str(own), names, "species") for own in as_list(species)]

    def one_species(self, species: Any) -> int:
        chosen = self.species(species, 1)
        if len(chosen) > 1:
            raise ValueError(f"This figure shows one species at a time, not {species!r}.")
        return chosen[0]

    def species_title(self, species: int) -> str:
        """Its name, or nothing if the data have no species."""
        axes = self.layout.axes
        return literal(axes.species[species]) if axes.has_species else ""

    def name(self, species: int = 0) -> str:
        labels, axes = self.labels, self.layout.axes
        if axes.has_species and not labels.as_dataset:
            return axes.species[species]
        variable = labels.variables[species]
        return str(variable.attrs.get("long_name") or variable.name or "value")

    def value_label(self, species: int, width: int = 30) -> str:
        return quantity(self.name(species), data_units(self.layout, species), width)

    def working_units(self, species: int | None = None) -> str:
        """The units of scores."""
        return "standardized" if self.params["standardize"] else model_units(self.layout, species)

    def labels_along(self, dim: str) -> np.ndarray:
        """The labels of one dimension in the package's order; positions if it has none."""
        coords = self.labels.coords
        if dim in coords:
            return np.asarray(self.labels.arrange(coords[dim], [dim]))
        return self.labels.orders.get(dim, np.arange(self.labels.sizes[dim]))

    @cached_property
    def times(self) -> np.ndarray:
        """The labels of the steps (of one sample), ascending, with encoded dates decoded."""
        roles, time = self.labels.roles, self.layout.axes.time
        if roles.time_coordinate is None or time is None:
            return np.zeros(1)
        if roles.time_coordinate not in self.labels.coords:
            return np.arange(self.labels.sizes[str(roles.time)])
        clock = self.labels.coords[roles.time_coordinate]
        if time.calendar is not None and clock.dtype.kind in "iuf":
            return dates_like(time.days, clock)
        return np.sort(np.atleast_1d(clock.values))

    @property
    def has_time(self) -> bool:
        return self.labels.roles.time_coordinate is not None

    def time_text(self, step: int) -> str:
        """The label of a step, with its hour only where steps are less than a day apart."""
        text, time = date_text(self.times[step]), self.layout.axes.time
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

        def label(own: Any) -> Any:
            is_year = isinstance(own, Integral) and times.dtype.kind in "MO"
            return f"{int(own):04d}" if is_year else own

        index, found = xr.DataArray(np.arange(len(times)), {"time": times}), np.zeros(0, int)
        is_span = isinstance(time, slice)
        wanted = slice(label(time.start), label(time.stop)) if is_span else label(time)
        with suppress(KeyError, TypeError, ValueError):
            found = np.ravel(index.sel(time=wanted))
        if not found.size and not is_span:
            with suppress(KeyError, TypeError, ValueError):
                distinct = index.drop_duplicates("time")
                for within in ("ffill", "bfill"):
                    distinct.sel(time=wanted, method=within)
                found = np.ravel(distinct.sel(time=wanted, method="nearest"))
        if not found.size:
            raise ValueError(
                f"time={time!r} selects nothing from a record that runs from "
                f"{date_text(times[0])} to {date_text(times[-1])}. Give a label, as for sel."
            )
        return found

    def sample(self, sample: Any) -> tuple[int, str]:
        """The first step of one entry of ``sample_dim``, and its name."""
        dim = self.labels.roles.sample
        if dim is None:
            if sample is not None:
                raise ValueError("This model was fitted without sample_dim. Leave sample out.")
            return 0, ""
        names = [date_text(own) for own in self.labels_along(dim)]
        k = 0 if sample is None else _position(sample, names, dim)
        return k * len(self.times), literal(f"{dim} {names[k]}")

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

    def unit_axis(self, ax: Axes, scores: Part) -> np.ndarray:
        """The same for the units of ``scores``: steps, cycles or samples."""
        if scores.period == "day":
            clock = self.labels.coords[str(self.labels.roles.time_coordinate)]
            return self.time_axis(ax, dates_like(scores.coords["cycle"].astype(float), clock))
        dim = self.labels.roles.sample
        if scores.period is None and dim is None:
            return self.time_axis(ax)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if dim is None:
            ax.ticklabel_format(axis="x", useOffset=False)
            ax.set_xlabel("Year")
            return scores.coords["cycle"]
        names, count = self.labels_along(dim), len(arranged_units(scores))
        ax.set_xlabel(literal(dim))
        if count == len(names):
            name_ticks(ax.xaxis, [date_text(own) for own in names], 5)
        return np.arange(count)

    def place(self, place: Any) -> int:
        """The position of a station's label, or of the place in the domain nearest to (x, y)."""
        axes = self.layout.axes
        space, inside = axes.space, np.flatnonzero(axes.inside)
        if isinstance(place, tuple | list) and len(place) == 2 and not self.map.is_line:
            x, y = np.asarray(place, float)
            low, high = self.map.extent + np.ptp(self.map.extent, axis=0) * [[-0.5], [0.5]]
            seen = np.array([self.map.nearby(x) if space.geographic else x, y])
            if not ((low <= seen) & (seen <= high)).all():
                order = "(longitude, latitude)" if space.geographic else "(x, y)"
                raise ValueError(f"{place!r} lies far from the data. Give the place as {order}.")
            point = on_sphere(x, y) if space.geographic else seen
            return int(inside[np.linalg.norm(space.points(inside) - point, axis=1).argmin()])
        if self.map.is_grid:
            raise ValueError(f"On a grid, give the place as (x, y) or (lon, lat), not {place!r}.")
        k = _position(place, self._stations, "station")
        if not axes.inside[k]:
            raise ValueError(f"Station {place!r} is outside the model's domain. Choose another.")
        return k

    @cached_property
    def _stations(self) -> list[str]:
        names = self.labels_along(self.labels.roles.space[0])
        return [date_text(own.decode() if isinstance(own, bytes) else own) for own in names]

    def place_title(self, place: int) -> str:
        space, parts = self.layout.axes.space, []
        if not self.map.is_grid:
            parts.append(literal(f"{self.labels.roles.space[0]} {self._stations[place]}"))
        if not self.map.is_line:
            x, y = space.xy(np.array([place]))[0]
            degrees = f"{north_text(round(y, 2))}, {east_text(round(x, 2))}"
            parts.append(degrees if space.geographic else f"x = {x:.7g}, y = {y:.7g}")
        return parts[0] + "".join(f" ({own})" for own in parts[1:])


def unit_role(scores: Part) -> str:
    return next((role for role in ("cycle", "sample") if role in scores.roles), "time")


def arranged_units(scores: Part) -> np.ndarray:
    """Scores as (unit, place, mode, species)."""
    return arranged(scores, unit_role(scores), "place", "mode", "species")
