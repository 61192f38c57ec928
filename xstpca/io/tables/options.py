"""The caller's choices for reading a table, and the record of what was done to it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from xstpca.io.tables.names import ROLES, USUAL_KEYS, key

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
    sheet: str | None = None
    station: str | None = None
    # The values to keep by column, beside the usual rules. None applies no flag at all.
    flags: Mapping[str, Sequence[object]] | None = field(default_factory=dict)
    roles: ClassVar[Sequence[str]] = ROLES

    @classmethod
    def of(
        cls,
        *,
        columns: object = None,
        missing: object = None,
        flags: object = "auto",
        station: object = None,
        **others: Any,
    ) -> Self:
        """From the arguments as users write them, with single values in place of lists."""
        if not isinstance(columns, Mapping | None):
            raise TypeError('columns maps roles to headings, as in columns={"station": "site"}.')
        if not isinstance(station, str | int | None) or station == "":
            raise TypeError(f'station is one name, as in station="Alder Road", not {station!r}.')
        if flags == "auto":
            flags = {}
        if not isinstance(flags, Mapping | None):
            raise ValueError(
                'flags is "auto", None, or the values to keep by column, as in '
                f'flags={{"qc": [0, 1]}}, not {flags!r}.'
            )
        return cls(
            columns={role: list(map(str, _as_list(v))) for role, v in (columns or {}).items()},
            missing=None if missing is None else _as_list(missing),
            flags=None if flags is None else {str(k): _as_list(v) for k, v in flags.items()},
            station=None if station is None else str(station),
            **others,
        )

    @property
    def heading_keys(self) -> frozenset[str]:
        """The headings to look for, as `key` spells them: the usual ones and the caller's."""
        return USUAL_KEYS | {key(name) for names in self.columns.values() for name in names}

    def __post_init__(self) -> None:
        for role, names in self.columns.items():
            _check_choice("A key of columns", role, self.roles)
            takes_several = role in ("time", "value", "station", "species", "instrument")
            if not names or (len(names) > 1 and not takes_several):
                raise ValueError(f'columns["{role}"] takes one name, not {list(names)}.')
        _check_choice("decimal", self.decimal, (".", ","))
        _check_choice("dayfirst", self.dayfirst, (True, False))
        _check_choice("below_detection", self.below_detection, tuple(DETECTION_SHARES))
        _check_choice("duplicates", self.duplicates, DUPLICATE_RULES)


def _as_list(value: object) -> list:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True)
class ChangeLog:
    """Everything that changed a value on its way in.

    Attributes
    ----------
    flag_counts
        By flag column, the number of values with each verdict and code.
    clocks
        A table whose times are in UTC, under True; and one whose times name no zone.
    column_uses
        For each table, what each of its columns was used for.
    """

    history: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    flag_counts: dict[str, Counter[tuple[str, str]]] = field(
        default_factory=lambda: defaultdict(Counter)
    )
    clocks: dict[bool, str] = field(default_factory=dict)
    column_uses: list[tuple[str, dict[str, str]]] = field(default_factory=list)

    def add(self, fact: str, advice: str | None = None) -> None:
        """Record a fact. With advice, the caller had not asked for it and is warned too."""
        if fact not in self.history:
            self.history.append(fact)
            if advice:
                self.warnings.append(f"{fact} {advice}")
