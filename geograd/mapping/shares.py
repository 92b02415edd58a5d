"""Which predictor drives the gradient where.

In each draw the chain rule splits grad Z into a vector ``v_k = (dZ/dX_k) grad X_k`` for each input
surface, and a remainder. The share of one is ``|v_k|^2 / sum over j of |v_j|^2``. The link
multiplies every vector by one number, so Y has the same shares as Z.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.threads import serial_blas
from geograd.fitting.analysis import Analysis
from geograd.fitting.predictors import UNEXPLAINED
from geograd.mapping.averaging.scales import checked_scale
from geograd.mapping.evaluator import Evaluator
from geograd.mapping.lazy import stacked
from geograd.mapping.mapper import Mapper
from geograd.mapping.maps import grid_like, map_arrays, with_sources
from geograd.mapping.request import Request
from geograd.quantities.chain_rule import ModelDraws
from geograd.quantities.definitions import SUPPORT, Draws

_LONG_NAMES = {
    "share": "share of the squared gradient",
    "p_leads": "probability of having the largest share of the gradient",
}


def part_names(analysis: Analysis) -> list[str]:
    """Of the parts of the gradient: the covariate, each predictor, and the remainder."""
    if analysis.covariate is None:
        raise GeogradError("Shares are those of a covariate and predictors. Fit with a covariate.")
    return [*(record.name for record in analysis.metadata.inputs.values()), UNEXPLAINED]


def share_draws(analysis: Analysis, model: ModelDraws) -> Array:
    """(parts, places, draws), in the order of `part_names`."""
    parts, rest = model.gradient_parts()
    vectors = [*(parts[name] for name in analysis.inputs), rest]
    # Single precision would lose the square of a gradient per metre of a very small response.
    squares = np.array([np.square(vector, dtype=float).sum(axis=0) for vector in vectors])
    return squares / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class _ShareRequest(Request):
    """Its quantities are such as "share 0" and "p_leads 2", by the number of the part."""

    @property
    def variables(self) -> list[str]:
        return list(self.quantities)

    def rows(self, quantity: str) -> slice:
        return slice(first := self.quantities.index(quantity), first + 1)


class _ShareEvaluator(Evaluator):
    def reduced(self, draws: Draws, names: list[str]) -> list[Array]:
        shares = share_draws(self.analysis, draws.model)
        leads = shares.argmax(axis=0) == np.arange(len(shares))[:, None, None]
        means = {"share": shares.mean(axis=-1), "p_leads": leads.mean(axis=-1)}
        return [means[kind][int(part)] for kind, part in map(str.split, names)]


def share_mapper(analysis: Analysis, scale: Any, like: Any, with_support: bool = False) -> Mapper:
    """Gives each part's share, then each part's chance of leading, and then any support."""
    parts = range(len(part_names(analysis)))
    names = [f"{kind} {part}" for kind in _LONG_NAMES for part in parts] + [SUPPORT] * with_support
    width, grid = checked_scale(analysis, scale), grid_like(like, analysis)
    request = _ShareRequest(tuple(names), None, "uphill", True, 0.95, width, analysis.seed)
    with serial_blas:
        analysis.surfaces["response"].posterior.field.prepare()
        return Mapper(_ShareEvaluator.of(analysis, request, grid), grid)


def share_maps(analysis: Analysis, scale: Any = None, like: Any = None) -> xr.Dataset:
    names, mapper = part_names(analysis), share_mapper(analysis, scale, like)
    arrays = map_arrays(mapper, like)
    maps = mapper.grid.dataset({}, {**analysis.attrs, "scale": mapper.request.scale})
    for first, (kind, long_name) in zip((0, len(names)), _LONG_NAMES.items(), strict=True):
        values = stacked(arrays[first : first + len(names)])
        attrs = {"long_name": long_name, "units": "1", "grid_mapping": "spatial_ref"}
        maps[kind] = xr.Variable(("predictor", "y", "x"), values, attrs)
    return with_sources(maps.assign_coords(predictor=names), analysis)
