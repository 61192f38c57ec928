"""Search among settings, one at a time, for the least held-out error."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

# The relative gain that a step must bring. Smaller ones are noise, and following them would let
# rounding in the data decide the settings.
CLEARLY = 1e-3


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


def stepwise_loss(rows: np.ndarray) -> float:
    """The mean over held-out values of their own step's RMSE, from (..., [count, squared error]).

    Unlike the overall RMSE, it is not ruled by one stormy or empty step.
    """
    count, error = rows[..., 0], rows[..., 1]
    return float(np.sqrt(count * error).sum() / max(count.sum(), 1e-300))


def descend(
    loss: Callable[[dict[str, float]], float],
    start: Mapping[str, float],
    ladders: Mapping[str, Ladder],
    rounds: int,
    gain: float,
) -> dict[str, float]:
    """Move each setting along its ladder while that lowers the loss by the share ``gain``."""
    known: dict[tuple[float, ...], float] = {}

    def at(choice: dict[str, float]) -> float:
        key = tuple(choice.values())
        if key not in known:
            known[key] = loss(choice)
        return known[key]

    best = dict(start)
    for _ in range(rounds):
        before = best
        for name, ladder in ladders.items():
            origin = best[name]
            for direction in (1, -1):
                position = ladder.values.index(best[name]) + direction
                while 0 <= position < len(ladder.values):
                    candidate = best | {name: ladder.values[position]}
                    ratio = (at(best) + 1e-300) / (at(candidate) + 1e-300)
                    if ratio > 1 + gain:
                        best = candidate
                    elif not (ladder.flat and direction > 0 and ratio > 1 - gain):
                        break
                    position += direction
                if best[name] != origin:
                    break
        if best == before:
            break
    return best
