"""The caller's choices for reading a table, and the record of what was done to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from xstpca.io.tables.names import ROLES

# What a value below the detection limit becomes, as a share of that limit.
DETECTION_SHARES = {"half": 0.5, "limit": 1.0, "zero": 0.0, "missing": float("nan")}
DUPLICATE_RULES = ("mean", "first", "error")


@dataclass(frozen=True)
class TableOptions:
    """The options of `read_stations`; None leaves a choice to the file or the default rule."""

    columns: Mapping[str, Sequence[str]]
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    missing: Sequence[str | float] | None = None
    below_detection: str | None = None
    duplicates: str | None = None

    def __post_init__(self) -> None:
        for role, names in self.columns.items():
            _check_choice("A key of columns", role, ROLES)
            takes_several = role in ("time", "value", "station")
            if not names or (len(names) > 1 and not takes_several):
                raise ValueError(f'columns["{role}"] takes one name, not {list(names)}.')
        _check_choice("decimal", self.decimal, (".", ","))
        _check_choice("dayfirst", self.dayfirst, (True, False))
        _check_choice("below_detection", self.below_detection, tuple(DETECTION_SHARES))
        _check_choice("duplicates", self.duplicates, DUPLICATE_RULES)


def _check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True)
class ChangeLog:
    """Everything that changed a value on its way in."""

    history: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, fact: str, advice: str | None = None) -> None:
        """Record a fact. With advice, the caller had not asked for it and is warned too."""
        if fact not in self.history:
            self.history.append(fact)
            if advice:
                self.warnings.append(f"{fact} {advice}")
