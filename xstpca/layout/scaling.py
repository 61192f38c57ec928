"""The reversible step between the user's units and the scale that models work on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from xstpca._stored import stored

_Elementwise = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Pretransform:
    """``rejects`` marks values that ``forward`` cannot take; ``rejected`` says so in words."""

    forward: _Elementwise
    inverse: _Elementwise
    rejects: _Elementwise
    rejected: str
    remedy: str


_FOR_LOGS = (
    'Use pretransform="log1p", raise them to half the detection limit with clip(min=...), '
    "or make them gaps with where(data > 0)."
)
_FOR_OTHERS = "Raise them with clip(min=0), or make them gaps with where(data >= 0)."
TRANSFORMS = {
    "log": _Pretransform(np.log, np.exp, lambda x: x <= 0, "zero or negative", _FOR_LOGS),
    "log10": _Pretransform(
        np.log10, lambda z: 10**z, lambda x: x <= 0, "zero or negative", _FOR_LOGS
    ),
    "log1p": _Pretransform(np.log1p, np.expm1, lambda x: x <= -1, "at or below -1", _FOR_OTHERS),
    "sqrt": _Pretransform(
        np.sqrt, lambda z: np.maximum(z, 0) ** 2, lambda x: x < 0, "negative", _FOR_OTHERS
    ),
}
# The first row of the counts from ``Scaling.forward``.
_INFINITE = 0


@stored("scaling")
class Scaling:
    """For each species, a pretransform or None, then a divisor. Arrays have species on axis 1."""

    transforms: tuple[str | None, ...]
    scale: np.ndarray

    @classmethod
    def of(cls, pretransform: str | Mapping[str, str] | None, species: tuple[str, ...]) -> Scaling:
        chosen: Mapping[str, str | None]
        if isinstance(pretransform, Mapping):
            chosen = pretransform
        else:
            chosen = dict.fromkeys(species, pretransform)
        for name, transform in chosen.items():
            if name not in species:
                raise ValueError(f'pretransform names "{name}", which is not in {list(species)}.')
            if transform is not None and transform not in TRANSFORMS:
                raise ValueError(
                    f"pretransform must be None or one of {list(TRANSFORMS)}, not {transform!r}."
                )
        return cls(tuple(chosen.get(name) for name in species), np.ones(len(species)))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform float64 ``values`` in place. Those that are invalid become NaN.

        Returns their counts, shape (2, species): the infinite values, then those that the
        pretransform cannot take.
        """
        n_invalid = np.zeros((2, len(self.transforms)), np.int64)
        for k, name in enumerate(self.transforms):
            species_values = values[:, k]
            tests: list[_Elementwise] = [np.isinf]
            if name is not None:
                tests.append(TRANSFORMS[name].rejects)
            for kind, test in enumerate(tests):
                is_invalid = test(species_values)
                n_invalid[kind, k] = np.count_nonzero(is_invalid)
                if n_invalid[kind, k]:
                    species_values[is_invalid] = np.nan
            if name is not None:
                species_values[...] = TRANSFORMS[name].forward(species_values)
            if self.scale[k] != 1:
                species_values /= self.scale[k]
        return n_invalid

    def raise_if_invalid(self, n_invalid: np.ndarray, species: tuple[str, ...]) -> None:
        """Raise if ``forward`` counted any value that it could not take."""
        for kind, counts in enumerate(n_invalid):
            affected = np.flatnonzero(counts)
            if not affected.size:
                continue
            where = ", ".join(f'{counts[k]} in "{species[k]}"' for k in affected)
            if kind == _INFINITE:
                raise ValueError(
                    f"The data hold infinite values ({where}). "
                    "Make them gaps with where(np.isfinite(data))."
                )
            name = str(self.transforms[affected[0]])
            raise ValueError(
                f'pretransform="{name}" cannot take {counts.sum()} values that are '
                f"{TRANSFORMS[name].rejected} ({where}). {TRANSFORMS[name].remedy}"
            )

    def unscale(self, values: np.ndarray) -> np.ndarray:
        """Undo the divisor alone, as for a standard deviation."""
        scale = self.scale.reshape(-1, *[1] * (values.ndim - 2))
        return values * scale.astype(values.dtype)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        values = self.unscale(values)
        for k, name in enumerate(self.transforms):
            if name is not None:
                values[:, k] = TRANSFORMS[name].inverse(values[:, k])
        return values
