"""Refuse maps that the disk cannot take as soon as their grid is known, and so before fitting."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from geograd.common.errors import GeogradError

_plan: ContextVar[tuple[Path, int] | None] = ContextVar("plan", default=None)


@contextmanager
def maps_planned(folder: Path, bands: int) -> Iterator[None]:
    """Say that a grid chosen inside the block will be written to `folder` as float32 bands."""
    token = _plan.set((folder.expanduser().absolute(), bands))
    try:
        yield
    finally:
        _plan.reset(token)


def require_room(cells: int) -> None:
    """Refuse a grid of so many cells if its planned maps, uncompressed at first, would not fit."""
    if (plan := _plan.get()) is None:
        return
    folder, bands = plan
    needed = 4 * bands * cells
    free = shutil.disk_usage(next(part for part in (folder, *folder.parents) if part.exists())).free
    if needed > free:
        raise GeogradError(
            f"There is no room on the disk of {folder}: maps of {cells:,} cells need "
            f"{needed / 1e6:,.0f} MB and {free / 1e6:,.0f} MB are free. Use a coarser --resolution "
            "or fewer --quantities, free some space, or write to another disk."
        )
