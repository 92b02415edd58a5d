"""The model of a raster: fitted to a bounded sample of its cells, and applied as a stencil."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from geograd._errors import GeogradError
from geograd._types import Array
from geograd.gp.dense import DENSE_SITES
from geograd.gp.stencil import Reader
from geograd.models.problem import Data

_SCATTER, _PATCHES, _SIDE = 240, 56, 6
_WHOLE = 4_000_000


class Sample(NamedTuple):
    """`terrace` is how many cells it takes, typically, to climb one step of rounding."""

    data: Data
    terrace: int


def sample_raster(read: Reader, shape: tuple[int, int], spacing: tuple[float, float]) -> Sample:
    """Patches for the short lags and a scatter for the long. Layers after the first are trend."""
    if shape[0] * shape[1] <= _WHOLE:
        read = _from_memory(read(slice(0, shape[0]), slice(0, shape[1])))
    scatter, layers = _scatter(read, shape)
    centres = scatter[:_PATCHES]
    patches = [_patch(read, centre, 1) for centre in centres]
    step, terrace = _rounding(np.array([values[..., 0] for _, values in patches]))
    terrace = min(terrace, max(min(shape) // 12, 1))
    if terrace > 1:
        # Along a terrace the errors of rounding are alike, and would pass for relief.
        patches = [_patch(read, centre // terrace * terrace, terrace) for centre in centres]
        scatter = scatter // terrace * terrace
        layers = np.array([_patch(read, cell, 1)[1][_SIDE // 2, _SIDE // 2] for cell in scatter])
    cells = np.vstack([scatter, *[index.reshape(-1, 2) for index, _ in patches]])
    layers = np.vstack([layers, *[values.reshape(_SIDE**2, -1) for _, values in patches]])
    kept = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    kept = kept[np.isfinite(layers[kept]).all(axis=1)]
    coarse, order = np.count_nonzero(kept < len(scatter)), np.arange(len(kept))
    design = np.column_stack([np.ones(len(kept)), layers[kept, 1:]])
    sites = cells[kept, ::-1] * np.array([spacing[0], -spacing[1]])
    levels = [order] if len(kept) <= DENSE_SITES // 3 else np.split(order, [coarse])
    data = Data("gaussian", sites, layers[kept, 0], design, levels=levels, least_noise=step**2 / 12)
    return Sample(data, terrace)


def _from_memory(values: Array) -> Reader:
    def read(rows: slice, columns: slice) -> Array:
        row, column = np.arange(rows.start, rows.stop), np.arange(columns.start, columns.stop)
        part = values.take(row, axis=0, mode="clip").take(column, axis=1, mode="clip")
        part[(row < 0) | (row >= values.shape[0])] = np.nan
        part[:, (column < 0) | (column >= values.shape[1])] = np.nan
        return part

    return read


def _scatter(read: Reader, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Valid cells spread evenly over the raster, any first few of them being so too."""
    found: dict[tuple[int, int], Array] = {}
    whole = shape[0] * shape[1] <= _WHOLE
    spots = (stats.qmc.Halton(2, scramble=False).random(20 * _SCATTER)[1:] * shape).astype(int)
    if whole:
        valid = np.isfinite(read(slice(0, shape[0]), slice(0, shape[1]))).all(axis=-1)
        others = np.argwhere(valid)[:: max(np.count_nonzero(valid) // _SCATTER, 1)]
        spots = np.vstack(
            [spots[valid[tuple(spots.T)]], np.random.default_rng(0).permutation(others)]
        )
    for row, column in spots.tolist():
        layers = read(slice(row, row + 1), slice(column, column + 1))[0, 0]
        if np.isfinite(layers).all():
            found[row, column] = layers
        if len(found) == _SCATTER:
            break
    if len(found) < 9:
        raise GeogradError(
            "The raster has too few valid cells where it is needed. Check its nodata value and "
            "that it covers the points, and crop away empty margins."
        )
    return np.array(list(found)), np.array(list(found.values()))


def _patch(read: Reader, centre: Array, stride: int) -> tuple[Array, Array]:
    start = centre - _SIDE // 2 * stride
    values = read(*(slice(first, first + _SIDE * stride) for first in start.tolist()))
    return np.moveaxis(np.indices((_SIDE, _SIDE)), 0, -1) * stride + start, values[
        ::stride, ::stride
    ]


def _rounding(patches: Array) -> tuple[float, int]:
    """The step to which the values were rounded, or 0, and the width of a terrace."""
    values = np.unique(patches[np.isfinite(patches)])
    gaps, slack = np.diff(values), 4 * np.finfo(np.float32).eps * np.abs(values).max()
    if not len(gaps) or gaps.min() < 20 * slack:
        return 0.0, 1
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    bends = np.abs(np.concatenate([np.diff(patches, 2, axis).ravel() for axis in (1, 2)]))
    # An exact plane has evenly spaced values too, but no bends.
    if np.abs(gaps / step - np.rint(gaps / step)).max() > 0.1 or not (bends > step / 2).any():
        return 0.0, 1
    rises = [np.abs(np.diff(patches, axis=axis)) for axis in (1, 2)]
    climb = np.hypot(*[rise[np.isfinite(rise)].mean() for rise in rises]) / step
    return float(step), int(np.clip(np.ceil(1 / max(climb, 1e-9) - 0.4), 1, 32))
