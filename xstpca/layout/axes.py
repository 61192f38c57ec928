"""Where and when the data lie, as plain arrays.

Inside the package every data set has the shape (time, species, place). An absent axis has length
one, and the places of a grid are its pixels in row-major order.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from xstpca._stored import stored
from xstpca.geometry.space import Space

PERIOD_DAYS = {"year": 365.25, "day": 1.0}


@stored("time")
class Time:
    """The time steps, in ascending order.

    With a ``calendar``, ``days`` counts from 1970-01-01 and ``years`` is the year plus the share
    of it gone by. Without one, ``days`` holds the input's own numbers. Under ``sample_dim`` the
    samples follow each other, far apart in ``days``: ``sample`` numbers them and ``within`` runs
    from 0 to 1 in each.
    """

    days: np.ndarray
    years: np.ndarray | None = None
    calendar: str | None = None
    sample: np.ndarray | None = None
    within: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.days)

    @property
    def spacing(self) -> float:
        """The usual distance between steps, in the units of ``days``."""
        intervals = np.diff(self.days)
        return float(np.median(intervals[intervals > 0])) if (intervals > 0).any() else 1.0

    @property
    def reach(self) -> tuple[float, float]:
        """The earliest and the latest of ``days`` that still count as within the record."""
        margin = max(self.spacing, 1.0)
        return self.days[0] - margin, self.days[-1] + margin

    def span(self, period: str) -> float:
        """The number of years or days that the record covers; 0 without a calendar."""
        if self.calendar is None or self.sample is not None:
            return 0.0
        return float(np.ptp(self.days) + self.spacing) / PERIOD_DAYS[period]

    def cycles(self, period: str) -> tuple[np.ndarray, np.ndarray]:
        """For each step, its year or its day since 1970, and its phase in [0, 1) of that."""
        if period not in PERIOD_DAYS:
            raise ValueError(f'period must be "year" or "day", not {period!r}.')
        if self.years is None:
            raise ValueError(
                f'period="{period}" needs dates, but time holds plain numbers. Give the time '
                'coordinate dates, or units such as "days since 2000-01-01".'
            )
        position = self.years if period == "year" else self.days
        cycle = np.floor(position)
        return cycle.astype(np.int64), position - cycle

    def take(self, steps: slice | np.ndarray) -> Time:
        def subset(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[steps]

        return Time(
            self.days[steps],
            subset(self.years),
            self.calendar,
            subset(self.sample),
            subset(self.within),
        )


@stored("axes")
class Axes:
    """All that is known of a data set apart from its values.

    ``species`` holds names for messages, and has one entry where ``has_species`` is false.
    ``domain``, ``weights`` and each covariate have shape (place,); a categorical covariate is an
    array of strings, empty where missing. ``domain`` is None until it is known.
    """

    space: Space
    time: Time | None
    species: tuple[str, ...]
    has_species: bool = False
    domain: np.ndarray | None = None
    weights: np.ndarray | None = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int, int]:
        n_steps = 1 if self.time is None else self.time.size
        return n_steps, len(self.species), self.space.size

    @property
    def inside(self) -> np.ndarray:
        """The domain, or every place while it is not known."""
        return np.ones(self.space.size, bool) if self.domain is None else self.domain

    @property
    def days(self) -> np.ndarray:
        """The time of each step. Data without a time axis have one step, at zero."""
        return np.zeros(1) if self.time is None else np.asarray(self.time.days, float)

    def during(self, steps: slice) -> Axes:
        return self if self.time is None else replace(self, time=self.time.take(steps))

    def whole(self) -> Window:
        """The window of all steps at all places."""
        return Window(slice(0, self.shape[0]), np.arange(self.space.size), self.space.shape)


@dataclass(frozen=True)
class Window:
    """A run of steps at some places. Where ``shape`` has two entries, they form a rectangle."""

    steps: slice
    places: np.ndarray
    shape: tuple[int, ...]

    @property
    def n_steps(self) -> int:
        return int(self.steps.stop - self.steps.start)

    def counted_from(self, step: int) -> Window:
        return replace(self, steps=slice(self.steps.start - step, self.steps.stop - step))


@dataclass(frozen=True)
class Part:
    """A result before it gets the user's labels.

    ``roles`` names each axis of ``values``: "time", "species" and "place" stand for the input's
    dimensions, "sample" for its ``sample_dim``, and any other name ("mode", "phase", "cycle") is
    a new dimension, labelled by ``coords``. A "cycle" holds the numbers of ``Time.cycles`` for
    ``period``. Axes of length one that the input lacks are dropped.
    """

    values: np.ndarray
    roles: tuple[str, ...]
    coords: dict[str, np.ndarray] = field(default_factory=dict)
    period: str | None = None

    def at(self, places: np.ndarray) -> Part:
        """Unchanged, if it does not vary by place."""
        if "place" not in self.roles:
            return self
        return replace(self, values=self.values.take(places, self.roles.index("place")))
