"""The ``quality`` option: which values a flag lets through, by number or by CF flag meaning."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn
from xstpca.layout.packing import GapRule, unpacked

# For each flag, the least value to keep, or conditions such as {"max": 1}.
Quality = Mapping[str, float | Mapping[str, Any]]

_CONDITIONS = ("min", "max", "keep", "clear")
# Words in flag meanings, from the worst grade to the best. The first that a meaning has counts.
_GRADES = (
    "bad worst fail failed invalid unusable rejected erroneous cloud cloudy",
    "low poor questionable suspect doubtful dubious",
    "acceptable usable fair marginal medium moderate probably",
    "good high pass passed valid ok",
    "best excellent highest",
)
_LEGEND = re.compile(r"(\d+)\s*[=:]\s*([a-z][a-z_ ]*)", re.I)


@dataclass(frozen=True)
class _FlagMeaning:
    """A flag has this meaning where its bits under ``mask``, or all of them, equal ``value``.

    Without a ``value``, where any of those bits is set.
    """

    name: str
    value: Any = None
    mask: int | None = None

    def holds(self, flags: np.ndarray) -> np.ndarray:
        if self.mask is None:
            return np.asarray(flags == self.value)
        bits = _as_bits(flags) & np.uint64(self.mask)
        return np.asarray(bits != 0 if self.value is None else bits == np.uint64(self.value))

    @property
    def grade(self) -> int | None:
        words = set(re.findall(r"[a-z]+", self.name.lower()))
        if words & {"no", "not", "free"}:
            return None
        for grade, grade_words in enumerate(_GRADES):
            if words & set(grade_words.split()):
                return grade
        return None


def _as_bits(flags: np.ndarray) -> np.ndarray:
    integers = np.nan_to_num(flags).astype(np.int64) if flags.dtype.kind == "f" else flags
    return integers.astype(np.uint64)


@dataclass(frozen=True)
class _FlagRule:
    """A value is kept if its flag is no gap and meets every condition."""

    gaps: GapRule | None
    minimum: float | None
    maximum: float | None
    keep: tuple[_FlagMeaning, ...] | None
    clear: tuple[_FlagMeaning, ...]

    def keeps(self, flags: np.ndarray) -> np.ndarray:
        if self.gaps is None:
            flags = np.char.strip(np.asarray(flags).astype(str))
            kept = np.ones(flags.shape, bool)
        else:
            kept = (flags == flags) & ~self.gaps.marks(flags)  # NaN differs from itself
        if self.minimum is not None:
            kept &= flags >= self.minimum
        if self.maximum is not None:
            kept &= flags <= self.maximum
        if self.keep is not None:
            kept &= np.any([meaning.holds(flags) for meaning in self.keep], axis=0)
        for meaning in self.clear:
            kept &= ~meaning.holds(flags)
        return np.asarray(kept)


def checked_quality(quality: Any) -> dict[str, Any]:
    """The option as plain dicts and lists, which a model file can hold."""
    if not isinstance(quality, Mapping | None):
        raise TypeError('quality must say what to keep of a flag: {"quality_level": 4}.')
    return {flag: _checked_conditions(flag, given) for flag, given in (quality or {}).items()}


def _checked_conditions(flag: str, given: Any) -> Any:
    if isinstance(given, Real):
        return given
    if not isinstance(given, Mapping) or not given:
        raise TypeError(
            f'quality keeps values where "{flag}" is at least a number, and {given!r} is not one. '
            f'For other rules, pass a condition as in quality={{"{flag}": {{"max": 1}}}}; '
            f"the conditions are {', '.join(_CONDITIONS)}."
        )
    conditions = {}
    for condition, value in given.items():
        if condition not in _CONDITIONS:
            raise ValueError(
                f'quality has no condition "{condition}". Use {", ".join(_CONDITIONS)}.'
            )
        is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes)
        entries = list(value) if is_list else [value]
        takes_list = condition in ("keep", "clear")
        is_plain = all(isinstance(entry, Real | str) for entry in entries)
        if not entries or not is_plain or (is_list and not takes_list):
            wanted = "a list of values or flag meanings" if takes_list else "one value or meaning"
            raise TypeError(f'"{condition}" of "{flag}" takes {wanted}, not {value!r}.')
        conditions[condition] = entries if takes_list else value
    return conditions


def kept_by(ds: xr.Dataset, flag: str, given: Any, array: xr.DataArray) -> xr.Variable:
    """True where the conditions ``given`` for ``flag`` let a value of ``array`` through."""
    if flag not in ds.variables:
        raise ValueError(f'quality names "{flag}", which is not among {list(ds.data_vars)}.')
    if not set(ds[flag].dims) <= set(array.dims):
        raise ValueError(
            f'Flag "{flag}" has dimensions {ds[flag].dims}, but "{array.name}" has {array.dims}.'
        )
    flags = _FlagVariable(flag, unpacked(ds.variables[flag].to_base_variable()))
    rule = flags.rule(given if isinstance(given, Mapping) else {"min": given})
    kept: xr.Variable = xr.apply_ufunc(
        rule.keeps, flags.variable, dask="parallelized", output_dtypes=[bool], keep_attrs=False
    )
    return kept


class _FlagVariable:
    """A flag variable, and what its attributes say that its values mean."""

    def __init__(self, name: str, variable: xr.Variable) -> None:
        self.name = name
        self.variable = variable
        self.is_text = variable.dtype.kind not in "biuf"
        self.meanings = _declared_meanings(variable.attrs) or _legend(variable.attrs)
        self.is_bit_field = any(meaning.mask is not None for meaning in self.meanings)

    def rule(self, conditions: Mapping[str, Any]) -> _FlagRule:
        keep = conditions.get("keep")
        rule = _FlagRule(
            None if self.is_text else GapRule.of(self.variable, self.name),
            self._threshold(conditions.get("min")),
            self._threshold(conditions.get("max")),
            None if keep is None else self._lookup(keep, as_bits=False),
            self._lookup(conditions.get("clear", []), as_bits=True),
        )
        if rule.minimum is not None or rule.maximum is not None:
            self._warn_of_wrong_direction(rule)
        return rule

    def _threshold(self, given: Any) -> float | None:
        if given is None:
            return None
        if self.is_text or (isinstance(given, str) and self.is_bit_field):
            raise TypeError(
                f'The values of "{self.name}" have no order. Name those to keep or to have clear, '
                f'as in quality={{"{self.name}": {{"keep": ["A"]}}}}.'
            )
        return float(self._named(given)[0].value if isinstance(given, str) else given)

    def _lookup(self, entries: list[Any], as_bits: bool) -> tuple[_FlagMeaning, ...]:
        """Numbers stand for whole values; ``as_bits``, for masks, unless the flag lists values."""
        meanings = []
        for entry in entries:
            if self.is_text:
                values = [str(meaning.value) for meaning in self.meanings if meaning.name == entry]
                meanings += [_FlagMeaning(str(entry), value) for value in values or [str(entry)]]
            elif isinstance(entry, str):
                meanings += self._named(entry)
            elif as_bits and (self.is_bit_field or not self.meanings):
                meanings.append(_FlagMeaning(str(entry), mask=int(entry) % 2**64))
            else:
                meanings.append(_FlagMeaning(str(entry), entry))
        return tuple(meanings)

    def _named(self, name: str) -> list[_FlagMeaning]:
        matches = [meaning for meaning in self.meanings if meaning.name.lower() == name.lower()]
        if not matches:
            names = ", ".join(dict.fromkeys(meaning.name for meaning in self.meanings))
            remedy = f"Its meanings are {names}." if names else "It has none, so give numbers."
            raise ValueError(f'"{self.name}" has no flag meaning "{name}". {remedy}')
        return matches

    def _warn_of_wrong_direction(self, rule: _FlagRule) -> None:
        if self.is_bit_field:
            if rule.minimum:
                warn(
                    f'"{self.name}" holds bits, so a least value says nothing of quality. Name the '
                    f'faults: quality={{"{self.name}": {{"clear": ["{self.meanings[0].name}"]}}}}.'
                )
            return
        graded = [meaning for meaning in self.meanings if meaning.grade is not None]
        graded.sort(key=lambda meaning: -(meaning.grade or 0))
        kept = [meaning for meaning in graded if rule.keeps(np.array(meaning.value))]
        if kept and kept[0].grade != graded[0].grade:
            best = graded[0]
            warn(
                f'This quality rule drops the best values of "{self.name}" ({best.value:g}, '
                f"{best.name}) and keeps worse ones ({kept[-1].value:g}, {kept[-1].name}). A lone "
                f'number means "at least". Pass quality={{"{self.name}": '
                f'{{"keep": [{best.value:g}]}}}}, or a "max".'
            )


def _declared_meanings(attrs: Mapping[Any, Any]) -> list[_FlagMeaning]:
    text = attrs.get("flag_meanings", "")
    names = text.replace(",", " ").split() if isinstance(text, str) else list(map(str, text))
    values = _codes(attrs.get("flag_values"))
    masks = _codes(attrs.get("flag_masks"))
    if masks is not None and values is None and not masks.all():
        # No mask is zero: NASA's files list values under that name.
        values = masks
        masks = None
    if any(codes is not None and len(codes) != len(names) for codes in (values, masks)):
        return []
    if masks is None:
        return [] if values is None else list(map(_FlagMeaning, names, values.tolist()))
    modulus = 256**masks.dtype.itemsize  # the highest bit of a signed type reads as negative
    return [
        _FlagMeaning(
            name, None if values is None else int(values[k]) % modulus, int(masks[k]) % modulus
        )
        for k, name in enumerate(names)
    ]


def _codes(attribute: Any) -> np.ndarray | None:
    """``flag_values`` or ``flag_masks``, which some producers write as text such as "0b, 1b"."""
    if not isinstance(attribute, str):
        return None if attribute is None else np.atleast_1d(attribute)
    words = attribute.replace(",", " ").split()
    if all(re.fullmatch(r"-?\d+[bsl]?", word, re.I) for word in words):
        return np.array([int(word.rstrip("bslBSL")) for word in words])
    return np.array(words)


def _legend(attrs: Mapping[Any, Any]) -> list[_FlagMeaning]:
    """Meanings from prose such as "0 = best, 4 = worst"."""
    text = "; ".join(str(attrs.get(key, "")) for key in ("comment", "description", "long_name"))
    if re.search(r"\bbits?\b", text, re.I):
        return []
    return [_FlagMeaning(name.strip(), int(value)) for value, name in _LEGEND.findall(text)]
