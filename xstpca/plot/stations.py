"""Stations' codes and names: to choose a station by, and to write beside it on a map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import withStroke

from xstpca.io.tables.names import KEYS_BY_ROLE, key, listing
from xstpca.layout.labels import Labels
from xstpca.layout.text import date_text
from xstpca.plot.panels import literal, no_such

LabelChoice = bool | str | Sequence[Any]

_FONT_SIZE = "x-small"
_MOST_CHARACTERS = 24
# More labels than this could not be read, and placing them takes the square of their number.
_MOST_LABELS = 500
# In points: the distance from a station's centre that clears its circle.
_GAP = 4.5
# A letter of the usual fonts is about this share of its height wide.
_LETTER_WIDTH = 0.6
# Where a label may stand, best first, as steps to the right and upwards.
_SIDES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])


@dataclass(frozen=True)
class Stations:
    """The texts by which the places along one dimension are known."""

    labels: Labels

    @property
    def dim(self) -> str:
        return self.labels.roles.space[0]

    def texts(self, coordinate: str) -> list[str]:
        values = self.labels.arrange(self.labels.coords[coordinate], [self.dim])
        return [date_text(v.decode() if isinstance(v, bytes) else v) for v in np.asarray(values)]

    @cached_property
    def _coordinates(self) -> list[str]:
        coords = self.labels.coords.coords
        return [str(name) for name, array in coords.items() if array.dims == (self.dim,)]

    @cached_property
    def codes(self) -> list[str]:
        """Their positions in the input, if they have no labels."""
        if self.dim in self._coordinates:
            return self.texts(self.dim)
        positions = self.labels.orders.get(self.dim, range(self.labels.sizes[self.dim]))
        return list(map(str, positions))

    @cached_property
    def names(self) -> list[str]:
        """The codes, where they have no names."""
        for name in self._coordinates:
            attrs = self.labels.coords[name].attrs
            is_name = key(name) in KEYS_BY_ROLE["name"] or "cf_role" in attrs
            if name != self.dim and (is_name or attrs.get("standard_name") == "platform_name"):
                return [
                    text or code for text, code in zip(self.texts(name), self.codes, strict=True)
                ]
        return self.codes

    def index(self, station: Any) -> int:
        """By code, or by name; failing those, regardless of case, accents and punctuation."""
        text = date_text(np.asarray(station).ravel()[0])
        if text in self.codes:
            return self.codes.index(text)
        pairs = list(enumerate(zip(self.codes, self.names, strict=True)))
        matches = [k for k, (_, name) in pairs if name == text]
        matches = matches or [k for k, pair in pairs if key(text) in map(key, pair)]
        if len(matches) > 1:
            codes = listing([self.codes[k] for k in matches])
            raise ValueError(f"Several stations are called {station!r}. Give a code: {codes}.")
        if not matches:
            raise no_such("station", station, [self.title(k) for k, _ in pairs])
        return matches[0]

    def title(self, index: int) -> str:
        code, name = self.codes[index], self.names[index]
        return code if name == code else f"{code} {name}"

    def chosen_labels(self, choice: LabelChoice) -> dict[int, str]:
        """The text for each station that is to be labelled."""
        if len(self.labels.roles.space) > 1:
            raise ValueError("labels are for maps of stations, and this is a grid. Leave it out.")
        if isinstance(choice, str) and choice in (self.dim, *self._coordinates):
            texts = dict(enumerate(self.codes if choice == self.dim else self.texts(choice)))
        elif isinstance(choice, bool | np.bool_):
            texts = dict(enumerate(self.names))
        else:
            chosen = map(self.index, [choice] if isinstance(choice, str) else choice)
            texts = {k: self.names[k] for k in chosen}
        if len(texts) > _MOST_LABELS:
            raise ValueError(
                f"{len(texts):,} labels could not be read. Pass a list of stations as labels."
            )
        return texts


def draw_labels(ax: Axes, xy: np.ndarray, texts: dict[int, str], inches: Sequence[float]) -> None:
    """Each text on the side of its station where it covers least. `inches` is the panel's size."""
    limits = np.array([ax.get_xlim(), ax.get_ylim()]).T
    panel = 72 * np.asarray(inches)
    centres = (xy - limits[0]) / (limits[1] - limits[0]) * panel
    height = FontProperties(size=_FONT_SIZE).get_size_in_points()
    located = centres[np.isfinite(centres).all(axis=1)]
    # Boxes are (lower left, upper right), in points.
    taken = np.stack([located - _GAP, located + _GAP], axis=1)
    halo = [withStroke(linewidth=2, foreground="white")]
    for station, text in texts.items():
        if not np.isfinite(centres[station]).all():
            continue
        half = np.array([_LETTER_WIDTH * min(len(text), _MOST_CHARACTERS), 1]) * height / 2
        middles = centres[station] + _SIDES * (_GAP + half)
        boxes = np.stack([middles - half, middles + half], axis=1)
        outside = 4 * half.prod() - _overlap(boxes, np.array([[[0, 0], panel]]))
        side = int(np.round(_overlap(boxes, taken) + outside).argmin())
        taken = np.concatenate([taken, boxes[[side]]])
        right, up = _SIDES[side]
        ax.annotate(
            literal(text, _MOST_CHARACTERS),
            tuple(xy[station]),
            xytext=(_GAP * right, _GAP * up),
            textcoords="offset points",
            ha=("right", "center", "left")[right + 1],
            va=("top", "center", "bottom")[up + 1],
            fontsize=_FONT_SIZE,
            path_effects=halo,
            in_layout=False,
        )


def _overlap(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The area that each of the `boxes` shares with all the `others`."""
    low = np.maximum(boxes[:, None, 0], others[:, 0])
    high = np.minimum(boxes[:, None, 1], others[:, 1])
    return np.asarray((high - low).clip(0).prod(axis=2).sum(axis=1))
