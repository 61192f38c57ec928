"""Items that stay where they are, and are worked on there again and again."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from xstpca._runtime import in_parallel, single_blas_thread
from xstpca.blocks.shipping import Parcel

# A judgement: more terms in one task of a cluster's sum mean fewer rounds, but more memory at once.
_TERMS_PER_TASK = 8


def add(first: Any, second: Any) -> Any:
    """A ``merge`` that sums arrays, or tuples of arrays, named ones included."""
    if not isinstance(first, tuple):
        return first + second
    make_tuple = getattr(type(first), "_make", tuple)
    return make_tuple(map(add, first, second))


class Store:
    """``items`` in this process or, with a ``client``, futures of those on its workers.

    Here, items that are ``heavy`` are worked on in threads.
    """

    def __init__(self, items: Sequence[Any], client: Any = None, heavy: bool = False) -> None:
        self.items = list(items)
        self.client = client
        self.heavy = heavy

    @classmethod
    def dealt(cls, items: Sequence[Any], client: Any) -> Store:
        """Heavy ``items``, dealt out to the workers of a ``client`` if there is one."""
        if client is not None:
            workers = cycle(sorted(client.nthreads()) or [None])
            items = [Parcel.of(item, client).submitted(client, next(workers)) for item in items]
        return cls(items, client, heavy=True)

    def map(self, function: Callable[..., Any], *shared: Any, beside: Store | None = None) -> Store:
        """``function(item, *shared)`` for each item, followed by its twin in ``beside``."""
        twins = [beside.items] if beside else []
        call = _SharedCall(function, shared)
        if self.client is None:
            rows = list(zip(self.items, *twins, strict=True))
            return Store(in_parallel(lambda row: call(*row), rows, self.heavy))
        parcel = Parcel.of(call, self.client)
        sent = parcel.submitted(self.client) if parcel.is_large() else parcel
        futures = self.client.map(_call_on_item, self.items, *twins, call=sent, pure=False)
        return Store(futures, self.client)

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        results = self.map(function, *shared).items
        return results if self.client is None else self.client.gather(results)

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any:
        """The sum of ``function(item, *shared)``, added up before it travels."""
        if self.client is None:
            return functools.reduce(add, (function(item, *shared) for item in self.items))
        terms = self.map(function, *shared).items
        while len(terms) > 1:
            starts = range(0, len(terms), _TERMS_PER_TASK)
            groups = [terms[k : k + _TERMS_PER_TASK] for k in starts]
            terms = [self.client.submit(_total, *group, pure=False) for group in groups]
        return terms[0].result()


@dataclass(frozen=True)
class _SharedCall:
    function: Callable[..., Any]
    shared: tuple[Any, ...]

    def __call__(self, item: Any, *twin: Any) -> Any:
        return self.function(item, *self.shared, *twin)


def _call_on_item(*row: Any, call: _SharedCall | Parcel) -> Any:
    with single_blas_thread():
        return (call() if isinstance(call, Parcel) else call)(*row)


def _total(*terms: Any) -> Any:
    return functools.reduce(add, terms)
