"""The package's error and warning, and the record of what was assumed."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class GeogradError(ValueError):
    """Input that geograd cannot use. The message names the cause and the remedy."""


class GeogradWarning(UserWarning):
    """Something was dropped or assumed, or a result needs care."""


_notes: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


def note(message: str) -> None:
    """Record an assumption on the fit being made, without a warning."""
    for notes in _notes.get():
        if message not in notes:
            notes.append(message)


def warn(message: str) -> None:
    """Warn at the user's own line, and record the message on the fit being made."""
    note(message)
    if _quiet.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("geograd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GeogradWarning, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect every message that `note` and `warn` get inside the block."""
    notes: list[str] = []
    token = _notes.set((*_notes.get(), notes))
    try:
        yield notes
    finally:
        _notes.reset(token)


@contextmanager
def collected() -> Iterator[None]:
    """Inside the block `warn` only records, for a caller that will sum the warnings up."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)
