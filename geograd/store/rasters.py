"""Rasters in a saved fit: their cells, or for a large file its path and a digest of them."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from geograd.common.errors import GeogradError, collected
from geograd.common.progress import task
from geograd.fitting.holding import HELD, SLIVER, conformed, near
from geograd.geo.grid import Grid
from geograd.geo.raster import Raster, as_raster
from geograd.geo.warping import lies_on
from geograd.read.rasters import open_raster
from geograd.store.netcdf import create, get, get_json, grid_from, grid_record, put_json


def write_raster(group: Any, raster: Raster) -> None:
    record = {
        "grid": grid_record(raster.grid),
        "name": raster.name,
        "units": raster.units,
        "categories": None if raster.categories is None else list(raster.categories.items()),
    }
    if raster.grid.size > HELD and raster.path is not None:
        digest = _digest(raster)
        # The raster may have been changed in memory, or opened in a way that is not recorded.
        if _matching(raster.path, raster.grid, digest) is not None:
            put_json(
                group, "record", record | {"path": str(raster.path.resolve()), "sha256": digest}
            )
            return
    put_json(group, "record", record)
    chunks = tuple(min(side, 512) for side in raster.grid.shape)
    cells = create(group, "cells", raster.grid.shape, float, chunks)
    for block in raster.blocks():
        cells[block] = raster.read(*block)


def read_raster(group: Any, saved: Path, given: Any, argument: str) -> Raster:
    record = get_json(group, "record")
    grid, name = grid_from(record["grid"]), record["name"]
    labels = None if record["categories"] is None else dict(record["categories"])
    if "path" not in record:
        return Raster.from_array(get(group, "cells"), grid, name, record["units"], labels)
    path = Path(record["path"])
    candidates = [file for file in (path, saved.parent / path.name) if file.is_file()]
    for source in candidates if given is None else [given]:
        if (raster := _matching(source, grid, record["sha256"])) is not None:
            return replace(raster, name=name, units=record["units"], categories=labels)
    fault = (
        f"is no longer at {path}" if not candidates else f"has changed since, at {candidates[0]}"
    )
    raise GeogradError(
        f"The raster {name!r} that this fit was made from "
        f"{fault if given is None else 'differs from the one given'}. Give the original to "
        f"geograd.load as {argument}, or fit again."
    )


def _matching(source: Any, grid: Grid, digest: str) -> Raster | None:
    try:
        with collected():
            raster = as_raster(open_raster(source) if isinstance(source, Path) else source)
        if (raster.grid.crs is None) == (grid.crs is None):
            # A predictor in another CRS was cropped before it was reprojected.
            raster = raster if lies_on(raster.grid, grid) else near(raster, grid, "raster", True)
            versions = (conformed(raster, grid, least) for least in (0.5, SLIVER))
            return next((each for each in versions if _digest(each) == digest), None)
    except GeogradError:
        if not isinstance(source, Path):
            raise
    return None


def _digest(raster: Raster) -> str:
    digest, blocks = hashlib.sha256(), list(raster.blocks(1024))
    with task(f"Checking {raster.name}", len(blocks)) as advance:
        for block in blocks:
            # Adding 0 and naming one NaN give each value a single pattern of bits.
            values = raster.read(*block).astype("<f4") + 0
            digest.update(
                np.where(np.isnan(values), np.float32(np.nan), values).astype("<f4").tobytes()
            )
            advance()
    return digest.hexdigest()
