"""Send what many tasks share to a cluster's workers, without copies of the whole grid."""

from __future__ import annotations

import hashlib
import io
import pickle
import uuid
import warnings
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from xstpca.geometry.tiled_maps import TiledMaps

# A cluster warns about graphs of 10 MB, so larger constants are sent once, ahead of the graph.
_LARGE_BYTES = 2_000_000
_PARCELS_PER_GRAPH = 4
# Masks of so many places travel as bits, and a worker keeps one copy of each.
_LARGE_MASK = 100_000

_masks: weakref.WeakValueDictionary[bytes, np.ndarray] = weakref.WeakValueDictionary()
# By client: the maps that its workers were found to reach, and those that lazy results read.
_reached: weakref.WeakKeyDictionary[Any, weakref.WeakSet[TiledMaps]] = weakref.WeakKeyDictionary()
_kept: weakref.WeakKeyDictionary[Any, set[TiledMaps]] = weakref.WeakKeyDictionary()


def holds_on_workers(client: Any, test: Callable[[], bool]) -> bool:
    """Whether there are workers, and each of them finds it true."""
    answers = client.run(test, on_error="ignore")
    return bool(answers) and all(answers.values())


def _unpacked_mask(bits: bytes, shape: tuple[int, ...]) -> np.ndarray:
    size = int(np.prod(shape))
    key = hashlib.sha256(bits).digest() + str(size).encode()
    flat = _masks.get(key)
    if flat is None:
        flat = _masks[key] = np.unpackbits(np.frombuffer(bits, np.uint8), count=size)
    return flat.view(bool).reshape(shape)


class _Pickler(cloudpickle.Pickler):
    """Maps on disk go by name to a ``client`` whose workers can open them, and else whole."""

    def __init__(self, stream: io.BytesIO, client: Any) -> None:
        super().__init__(stream, protocol=pickle.HIGHEST_PROTOCOL)
        self.client = client
        self.lent: list[TiledMaps] = []

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype == bool and value.size >= _LARGE_MASK:
            return _unpacked_mask, (np.packbits(value).tobytes(), value.shape)
        if isinstance(value, TiledMaps) and not self._lends(value):
            return np.asarray, (np.asarray(value),)
        return super().reducer_override(value)

    def _lends(self, maps: TiledMaps) -> bool:
        if self.client is None:
            return False
        reached = _reached.setdefault(self.client, weakref.WeakSet())
        if maps not in reached and not holds_on_workers(self.client, maps.is_reachable):
            return False
        reached.add(maps)
        self.lent.append(maps)
        return True


@dataclass(frozen=True, eq=False)
class Parcel:
    """A task that returns a value, which dask therefore does not search for keys.

    The maps on disk that the value has only by name are ``lent``.
    """

    content: bytes
    lent: Sequence[TiledMaps] = ()

    @classmethod
    def of(cls, value: Any, client: Any) -> Parcel:
        """Without a ``client``, it depends on no file."""
        stream = io.BytesIO()
        pickler = _Pickler(stream, client)
        pickler.dump(value)
        return cls(stream.getvalue(), pickler.lent)

    def __reduce__(self) -> tuple[type[Parcel], tuple[bytes]]:
        return Parcel, (self.content,)

    def is_large(self, alone: bool = False) -> bool:
        return len(self.content) > _LARGE_BYTES * (_PARCELS_PER_GRAPH if alone else 1)

    def __call__(self) -> Any:
        return pickle.loads(self.content)

    def submitted(self, client: Any, worker: str | None = None) -> Any:
        """The value as a future that outlives any worker; if possible, on the one that is named.

        Scattered data die with the workers that hold them. The scheduler keeps a task, and repeats
        it.
        """
        placement = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(self, key=f"constant-{uuid.uuid4().hex}", **placement)


def keep_for(client: Any, parcels: Sequence[Parcel]) -> None:
    """Keep the maps that the ``parcels`` name for as long as the ``client`` may read them."""
    _kept.setdefault(client, set()).update(maps for parcel in parcels for maps in parcel.lent)
