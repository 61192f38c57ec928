"""The one search over settings: go along an ordered list of values while held-out error falls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# The relative gain that a step must bring. Smaller ones are noise, and following them would let
# rounding in the data decide the settings.
CLEAR_GAIN = 1e-3
# A guard against dividing by zero where nothing was held out.
_LEAST_COUNT = 1e-300


@dataclass(frozen=True)
class Patience:
    """A value is better if it takes the share ``gain`` off the least loss so far.

    With a negative ``gain``, one that is only a little worse passes too. The search ends after so
    many ``misses`` in a row, or at a loss that is higher by the share ``rise``.
    """

    gain: float = 0.0
    misses: float = 1
    rise: float = math.inf


@dataclass(frozen=True)
class Climb:
    """The ``losses`` of the values tried, and the position of the ``best``, if any was better."""

    losses: list[float]
    best: int | None

    def choice(self, values: Sequence[T], otherwise: T) -> T:
        return otherwise if self.best is None else values[self.best]


def climb(losses: Iterable[float], patience: Patience, to_beat: float = math.inf) -> Climb:
    """Take ``losses`` only as far as needed: each may be a fit that starts from the last."""
    tried: list[float] = []
    best = None
    least = to_beat
    misses = 0
    for loss in losses:
        tried.append(loss)
        if loss < (1 - patience.gain) * least:
            best = len(tried) - 1
            least = min(loss, to_beat)
            misses = 0
            continue
        misses += 1
        if misses >= patience.misses or loss > (1 + patience.rise) * least:
            break
    return Climb(tried, best)


@dataclass(frozen=True)
class Ladder:
    """The values that a setting may take, in order, and the position to start from.

    On a ``flat`` ladder the setting may have no effect for a while, so the search goes on upwards
    until the loss clearly rises.
    """

    values: tuple[float, ...]
    start: int = 0
    flat: bool = False

    @property
    def first(self) -> float:
        return self.values[self.start]


def up_or_down(
    loss: Callable[[T], float], values: Sequence[T], start: T, up: Patience, down: Patience
) -> T:
    """Climb from ``start`` towards the later ``values``; if none is better, towards the earlier."""
    position = values.index(start)
    for onward, patience in ((values[position + 1 :], up), (values[:position][::-1], down)):
        if onward:
            best = climb(map(loss, onward), patience, to_beat=loss(start)).best
            if best is not None:
                return onward[best]
    return start


def descend(
    loss: Callable[[dict[str, float]], float],
    start: Mapping[str, float],
    ladders: Mapping[str, Ladder],
    rounds: int,
    gain: float,
) -> dict[str, float]:
    """Move each setting in turn along its ladder, while the loss falls by the share ``gain``."""
    losses: dict[tuple[float, ...], float] = {}
    best = dict(start)

    def loss_with(name: str) -> Callable[[float], float]:
        def loss_at(value: float) -> float:
            settings = best | {name: value}
            key = tuple(settings.values())
            if key not in losses:
                losses[key] = loss(settings)
            return losses[key]

        return loss_at

    strict = Patience(gain / (1 + gain))
    over_plateaus = Patience(strict.gain, misses=math.inf, rise=gain / (1 - gain))
    for _ in range(rounds):
        before = dict(best)
        for name, ladder in ladders.items():
            up = over_plateaus if ladder.flat else strict
            best[name] = up_or_down(loss_with(name), ladder.values, best[name], up, down=strict)
        if best == before:
            break
    return best


def stepwise_loss(rows: np.ndarray) -> float:
    """The mean over held-out values of their own step's RMSE, from (..., [count, squared error]).

    Unlike the overall RMSE, it is not ruled by one stormy or empty step.
    """
    count = rows[..., 0]
    squared_error = rows[..., 1]
    return float(np.sqrt(count * squared_error).sum() / max(count.sum(), _LEAST_COUNT))
