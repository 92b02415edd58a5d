"""A cache of arrays that threads share, within a bound on memory."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

Table = TypeVar("Table")


class LruCache:
    """Drops the least recently used tables beyond `limit` bytes. It pickles and copies as empty."""

    def __init__(self, limit: float) -> None:
        self._limit, self._bytes, self._lock = limit, 0, threading.Lock()
        self._tables: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._making: dict[Hashable, threading.Lock] = {}
        self.pinned: dict[Any, Any] = {}
        """Tables that were made elsewhere and cannot be made again here, so none is dropped."""

    def get(self, key: Hashable, make: Callable[..., Table], *arguments: Any) -> Table:
        """``make(*arguments)``, made at most once however many threads want it at the same time."""
        if key in self.pinned:
            return self.pinned[key]
        with self._lock:
            making = self._making.setdefault(key, threading.Lock())
        with making:
            with self._lock:
                if key in self._tables:
                    self._tables.move_to_end(key)
                    return self._tables[key][0]
            table = make(*arguments)
            with self._lock:
                self._bytes -= self._tables.pop(key, (None, 0))[1]
                self._tables[key] = table, _size(table)
                self._bytes += self._tables[key][1]
                while self._bytes > self._limit:
                    oldest, (_, size) = self._tables.popitem(last=False)
                    self._making.pop(oldest, None)
                    self._bytes -= size
            return table

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return LruCache, (self._limit,)


def _size(table: Any) -> int:
    if isinstance(table, Mapping | tuple):
        return sum(map(_size, table.values() if isinstance(table, Mapping) else table))
    # Even an empty entry costs its key and its lock.
    return getattr(table, "nbytes", 0) + 200
