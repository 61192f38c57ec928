"""The scale that a network's gaps are filled on: plain, square root or log.

Concentrations vary more when they are high, and a root or a log evens that out. Both are taken of
the height above the data's own floor, so neither units nor an offset matter.
"""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored

# The power of each Box–Cox transform, and what is added to the height first, in medians of it. That
# keeps the lowest values from spreading without limit; the amounts are judgements.
_POWERS = {"plain": 1.0, "sqrt": 0.5, "log": 0.0}
_SHIFTS = {"plain": 0.0, "sqrt": 0.03, "log": 0.2}
# The floor is a low quantile, which a few stray values don't move.
_FLOOR_QUANTILE = 0.001
# Only values whose upper tail is so many times as long as the lower are tried on another scale.
_LEAST_TAIL_RATIO = 1.2
_TAIL_QUANTILE = 0.05


@stored("fill-scale")
class FillScale:
    """One species' transform of (value − ``floor``) / ``unit``.

    Below the floor, and above the ``highest`` value that was fitted, it runs straight on.
    """

    name: str = "plain"
    floor: float = 0.0
    unit: float = 1.0
    highest: float = np.inf

    @classmethod
    def candidates(cls, observed: np.ndarray) -> list[FillScale]:
        """Those worth trying on a vector of values."""
        if not len(observed):
            return [cls()]
        levels = _FLOOR_QUANTILE, _TAIL_QUANTILE, 0.5, 1 - _TAIL_QUANTILE, 1
        floor, low, median, high, highest = np.quantile(observed, levels).tolist()
        if high - median <= _LEAST_TAIL_RATIO * (median - low):
            return [cls()]
        # Where most values are zeros the median is the floor, and no unit.
        unit = float(np.median(observed[observed > floor])) - floor
        return [cls(name, floor, unit, highest) for name in _POWERS]

    def _height(self, values: np.ndarray) -> np.ndarray:
        within = np.clip(values, self.floor, self.highest)
        return np.asarray((within - self.floor) / self.unit + _SHIFTS[self.name])

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `forward`."""
        return np.asarray(self._height(values) ** (_POWERS[self.name] - 1) / self.unit)

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.name == "plain":
            return values
        power = _POWERS[self.name]
        height = self._height(values)
        curved = height**power / power if power else np.log(height)
        beyond = values - np.clip(values, self.floor, self.highest)
        return np.asarray(curved + beyond * self.slope(values))

    def inverse(self, scaled: np.ndarray) -> np.ndarray:
        if self.name == "plain":
            return scaled
        power = _POWERS[self.name]
        curved = np.clip(scaled, *self.forward(np.array([self.floor, self.highest])))
        height = (power * curved) ** (1 / power) if power else np.exp(curved)
        within = self.floor + self.unit * (height - _SHIFTS[self.name])
        return np.asarray(within + (scaled - curved) / self.slope(within))

    def expected(self, scaled: np.ndarray, std: np.ndarray) -> np.ndarray:
        """The mean of the `inverse`, if ``scaled`` has an error of ``std``: exact for a root."""
        return np.asarray((self.inverse(scaled - std) + self.inverse(scaled + std)) / 2)
