"""The settings of a grid's local field: their ladders, and their form in ``params``."""

from __future__ import annotations

import math
from collections.abc import Mapping

from xstpca._stored import stored
from xstpca.fields import markov
from xstpca.fields.markov import MarkovField
from xstpca.methods.local.pixel_detail import NO_DETAIL
from xstpca.validation.search import Ladder

# One variable's settings: a value for each of `PUBLIC_KEYS`.
Choice = dict[str, float]

RIDGES = Ladder((0.05, 0.3, 2.0, 12.0, NO_DETAIL), start=2)
# The settings that are not the Markov field's. Each ladder runs from one extreme to the other.
_NON_MARKOV_LADDERS = {
    "ridge": RIDGES,
    "evenness": Ladder((0.0, 0.5, 1.0), start=1),
    "coupling": Ladder((0.0, 0.5, 1.0), start=2),
    "variance": Ladder((0.004, 0.015, 0.06, 0.25, 1.0, 4.0, 15.0, 60.0, 1000.0), start=4),
}
_VERTICAL_LADDER = Ladder((0.004, 0.015, 0.06, 0.25, 1.0, 4.0, 15.0, 60.0), start=4)
_LADDERS = {"vertical": _VERTICAL_LADDER} | markov.LADDERS | _NON_MARKOV_LADDERS
_MARKOV_SETTINGS = (*markov.LADDERS, "angle", "vertical")
# The key of each setting in `params["local_field"]`, where two have other names.
PUBLIC_KEYS = {name: name for name in (*_MARKOV_SETTINGS, *_NON_MARKOV_LADDERS)} | {
    "range": "reach",
    "ridge": "doubt",
}
# The ridge on the components' detail, where there is any. It does not bear on a fill.
COMPONENT_KEY = "component_ridge"
# What the keys mean that the `params` of earlier releases, or of no volume, lack.
_OPTIONAL_KEYS = {"anisotropy": 1.0, "angle": 0.0, "variance": 1.0, "vertical": 1.0}

# A single map has no links in time, and no record to tell a pixel's detail or spread.
_FIXED_FOR_ONE_MAP = {"texture": 0.0, "persistence": 0.0, "ridge": NO_DETAIL, "evenness": 0.0}
# Nor has it a mean over time to fall back on: deep in a gap its mean surface is itself only an
# extrapolation. So the range starts wider than any gap, and shortens only if errors clearly fall.
_START_FOR_ONE_MAP = {"range": 500.0, "bending": 1.0}
_RANGES_FOR_ONE_MAP = Ladder((*markov.LADDERS["range"].values, _START_FOR_ONE_MAP["range"]))


@stored("grid-local-settings", in_file={"ridge": "doubt"})
class LocalSettings:
    """One variable's settings.

    ``ridge`` is the strength of the ridge on each pixel's detail. The field is fitted to anomalies
    over the pixel's spread to the power ``evenness``. The regression on the other variables is
    scaled by ``coupling``. ``variance`` is the scale of the field, in squared spreads, against
    which the observations' own errors are weighed.
    """

    field: MarkovField
    ridge: float = 1.0
    evenness: float = 0.5
    coupling: float = 1.0
    variance: float = 1.0


def settings_of(choice: Choice, tolerance_share: float = 1.0) -> LocalSettings:
    of_field = {name: choice[name] for name in _MARKOV_SETTINGS}
    field = MarkovField(**of_field, tolerance_share=tolerance_share)
    return LocalSettings(field, **{name: choice[name] for name in _NON_MARKOV_LADDERS})


def first_choice(n_steps: int) -> Choice:
    """Where the search starts."""
    choice = {name: ladder.first for name, ladder in _LADDERS.items()} | {"angle": 0.0}
    return choice | _FIXED_FOR_ONE_MAP | _START_FOR_ONE_MAP if n_steps == 1 else choice


def open_ladders(
    n_steps: int, coupled: bool, has_own_errors: bool, is_volume: bool
) -> dict[str, Ladder]:
    """Those of the settings that can make a difference."""
    ladders = dict(_LADDERS)
    fixed: set[str] = set()
    if n_steps == 1:
        ladders["range"] = _RANGES_FOR_ONE_MAP
        fixed.update(_FIXED_FOR_ONE_MAP)
    if not is_volume:
        fixed.add("vertical")
    if not coupled:
        fixed.add("coupling")
    if not has_own_errors:
        fixed.add("variance")
    return {name: ladder for name, ladder in ladders.items() if name not in fixed}


def as_option(choice: Choice, is_volume: bool) -> dict[str, float]:
    return {
        key: choice[name] for name, key in PUBLIC_KEYS.items() if is_volume or key != "vertical"
    }


def from_option(given: Mapping[str, float]) -> Choice:
    """The reverse of `as_option`. What is not of that form raises an error without a message."""
    given = {**_OPTIONAL_KEYS, **given}
    choice = {name: float(given[key]) for name, key in PUBLIC_KEYS.items()}
    is_in_range = (
        all(value >= 0 for value in choice.values()) and choice["range"] * choice["variance"] > 0
    )
    if not (is_in_range and 1 <= choice["anisotropy"] < math.inf and choice["angle"] < math.inf):
        raise ValueError
    return choice
