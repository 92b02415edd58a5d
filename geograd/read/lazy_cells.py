"""Arrays whose cells are worked out from other arrays, a window at a time, as they are read."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from geograd.common.aliases import Array


class WindowedArray(BackendArray):
    """A lazy two-dimensional array. Subclasses give `window`, and must be picklable."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def window(self, rows: slice, columns: slice) -> Array:
        """The cells under two slices, each with a start, a stop and a positive step."""
        raise NotImplementedError

    def lazy(self) -> Any:
        """What xarray takes as the data of a variable. Assigning to it makes a copy in memory."""
        indexed: Any = indexing.LazilyIndexedArray(self)
        return indexing.CopyOnWriteArray(indexed)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._basic)

    def _basic(self, key: tuple[Any, ...]) -> Array:
        picked = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        runs = [run if isinstance(run, range) else range(run, run + 1) for run in picked]
        if not all(runs):
            values = np.empty([len(run) for run in runs], self.dtype)
        else:
            values = self.window(*(slice(run.start, run.stop, run.step) for run in runs))
        return values[tuple(slice(None) if isinstance(run, range) else 0 for run in picked)]


class Computed(WindowedArray):
    """A function, cell by cell, of a variable whose last dimensions are its rows and columns."""

    def __init__(self, function: Callable[[Array], Array], source: xr.Variable, dtype: Any) -> None:
        self.shape, self.dtype = source.shape[-2:], np.dtype(dtype)
        self._function, self._source = function, source

    def window(self, rows: slice, columns: slice) -> Array:
        return self._function(self._source[..., rows, columns].values).astype(self.dtype)
