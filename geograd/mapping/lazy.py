"""Maps too large to hold, without dask: xarray computes each window as it is read."""

import threading
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from geograd.common.aliases import Array
from geograd.mapping.mapper import Mapper

EAGER_BYTES = 400e6
"""Larger maps are computed only as they are read, and a larger window a quantity at a time."""


def lazy_arrays(mapper: Mapper) -> list[Any]:
    windows = _Windows(mapper)
    return [
        indexing.LazilyIndexedArray(_Variable(windows, quantity, name))
        for quantity in mapper.request.quantities
        for name in mapper.request.variables[mapper.request.rows(quantity)]
    ]


def stacked(arrays: list[Any]) -> Any:
    """Maps along a new first axis. Those that are lazy or under dask stay so."""
    if isinstance(arrays[0], indexing.LazilyIndexedArray):
        return indexing.LazilyIndexedArray(_Stack([each.array for each in arrays]))
    return np.stack(arrays)


class _Windows:
    """Keeps the last window, since xarray asks for it again for each variable."""

    def __init__(self, mapper: Mapper) -> None:
        self.mapper, self._lock = mapper, threading.Lock()
        self._window: tuple[range, ...] = ()
        self._unread: dict[str, Array] = {}

    def read(self, window: tuple[range, ...], quantity: str, name: str) -> Array:
        with self._lock:
            if window != self._window or name not in self._unread:
                self._unread, mapper = {}, self.mapper
                cells = len(window[0]) * len(window[1])
                if 4 * cells * len(mapper.request.variables) > EAGER_BYTES:
                    mapper = mapper.only(quantity)
                values = mapper(np.array(window[0], int), np.array(window[1], int))
                self._window = window
                self._unread = dict(zip(mapper.request.variables, values, strict=True))
            # Handed over, so that no two readers ever share one array.
            return self._unread.pop(name)

    def __reduce__(self) -> tuple[type, tuple[Mapper]]:
        return _Windows, (self.mapper,)

    def __deepcopy__(self, memo: object) -> "_Windows":
        return self


class _Variable(BackendArray):
    def __init__(self, windows: _Windows, quantity: str, name: str) -> None:
        self.shape, self.dtype = windows.mapper.grid.shape, np.dtype(np.float32)
        self._windows, self._names = windows, (quantity, name)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def read(self, key: tuple[Any, ...]) -> Array:
        picked = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        window = tuple(at if isinstance(at, range) else range(at, at + 1) for at in picked)
        values = self._windows.read(window, *self._names)
        return values[tuple(slice(None) if isinstance(at, range) else 0 for at in picked)]


class _Stack(BackendArray):
    def __init__(self, layers: list[_Variable]) -> None:
        self.shape, self.dtype, self._layers = (
            (len(layers), *layers[0].shape),
            layers[0].dtype,
            layers,
        )

    __getitem__ = _Variable.__getitem__

    def read(self, key: tuple[Any, ...]) -> Array:
        if not isinstance(key[0], slice):
            return self._layers[key[0]].read(key[1:])
        return np.array([layer.read(key[1:]) for layer in self._layers[key[0]]])
