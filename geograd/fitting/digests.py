"""A short digest of the covariate's values, by which maps are matched to their fit."""

import hashlib

import numpy as np

from geograd.common.aliases import Array
from geograd.geo.points import Sites
from geograd.geo.raster import Raster

# A raster too large to hold is sampled, since reading all of it could cost more than the fit.
_BLOCK_SIDE, _MOST_BLOCKS = 512, 16


def covariate_digest(covariate: Raster | Sites, whole: bool) -> str:
    """Of the sites and values, or of a raster's cells: all if `whole`, else blocks across it."""
    if isinstance(covariate, Sites):
        assert covariate.values is not None
        parts = [covariate.xy, covariate.values]
    elif whole:
        parts = [covariate.read()]
    else:
        blocks = list(covariate.blocks(_BLOCK_SIDE))
        chosen = np.unique(np.linspace(0, len(blocks) - 1, _MOST_BLOCKS).round().astype(int))
        parts = [covariate.read(*blocks[index]) for index in chosen]
    return "sha256:" + hashlib.sha256(b"".join(map(_canonical, parts))).hexdigest()[:16]


def _canonical(values: Array) -> bytes:
    """Single precision forgives rounding. Adding 0 and naming one NaN leave one pattern of bits."""
    single = values.astype("<f4") + 0
    return np.where(np.isnan(single), np.float32(np.nan), single).astype("<f4").tobytes()
