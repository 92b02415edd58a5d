"""Progress of long work, shown by whichever front door is in use."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[], object]
Display = Callable[[str, int], AbstractContextManager[Advance]]


@contextmanager
def bar(title: str, total: int, delay: float = 2.0) -> Iterator[Advance]:
    """A bar with the time left, on a terminal or in a notebook, once `delay` seconds pass."""
    if not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        yield lambda: None
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
    with tqdm(desc=title, total=total, delay=delay, leave=False, bar_format=layout) as shown:
        yield lambda: shown.update(shown.n < total)


_display: ContextVar[Display | None] = ContextVar("display", default=bar)


@contextmanager
def displayed(display: Display | None) -> Iterator[None]:
    """Send the tasks inside the block to `display`, or nowhere."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def task(title: str, total: int) -> Iterator[Advance]:
    """Work of about `total` steps: call what it yields after each. Inner tasks stay silent."""
    display = _display.get()
    if display is None:
        yield lambda: None
        return
    with display(title, total) as advance, displayed(None):
        yield advance
