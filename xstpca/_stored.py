"""The register of dataclasses that a model file may hold.

A tag and its field names are part of the file format. Once released, neither may change without
a migration in ``io/model_file.py``; a new field needs a default.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

T = TypeVar("T")

CLASSES: dict[str, type] = {}
TAGS: dict[type, str] = {}


@dataclass_transform(frozen_default=True, eq_default=False)
def stored(tag: str) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass that is saved, field by field, under ``tag``."""

    def register(cls: type[T]) -> type[T]:
        cls = dataclass(frozen=True, eq=False)(cls)
        CLASSES[tag], TAGS[cls] = cls, tag
        return cls

    return register
