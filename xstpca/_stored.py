"""The register of dataclasses that a model file may hold.

A tag and the names of its fields in the file are part of the format. Once released, they change
only with a migration in ``io/model_file.py``; a new field needs a default. In the code a field may
take any name, if ``in_file`` gives its old one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_NAMES_IN_FILE: dict[type, dict[str, str]] = {}
_MAP_FIELDS: dict[type, tuple[str, ...]] = {}


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def stored(
    tag: str, in_file: Mapping[str, str] | None = None, maps: tuple[str, ...] = ()
) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass that is saved, field by field, under ``tag``.

    The fields ``maps`` hold `Maps`, or tuples of them. Large ones are loaded as `TiledMaps`.
    """

    def register(cls: type[T]) -> type[T]:
        record: Any = dataclass(frozen=True, eq=False)(cls)
        _CLASSES[tag] = record
        _TAGS[record] = tag
        _MAP_FIELDS[record] = maps
        _NAMES_IN_FILE[record] = {f.name: f.name for f in fields(record)} | dict(in_file or {})
        return record

    return register


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The tag and the fields as a file names them, or None if the class is not stored."""
    if type(value) not in _TAGS:
        return None
    names = _NAMES_IN_FILE[type(value)]
    return _TAGS[type(value)], {in_file: getattr(value, name) for name, in_file in names.items()}


def maps_in(record: Any) -> list[Any]:
    values = [getattr(record, name) for name in _MAP_FIELDS[type(record)]]
    return [maps for value in values for maps in (value if isinstance(value, tuple) else [value])]


def put_together(tag: str, values: Mapping[str, Any]) -> Any:
    cls = _CLASSES[tag]
    names = {in_file: name for name, in_file in _NAMES_IN_FILE[cls].items()}
    return cls(**{names[in_file]: value for in_file, value in values.items()})
